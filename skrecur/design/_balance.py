"""How well the arms of a trial are balanced for a panel analysis (Juarez-Colunga 2011, §3.3)."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skrecur._inference.linear import gram, inverse, solve
from skrecur._utils import grouped
from skrecur._utils.typing import Array, Covariates
from skrecur.design._information import efficiency, with_floor, with_timing
from skrecur.events._array import Histories
from skrecur.events._spans import Spans
from skrecur.events.reshaping._binning import interval_names
from skrecur.events.reshaping._reshape import visit_times
from skrecur.models._base.encoding import find_columns, read_covariates
from skrecur.models._base.mean_model import fit_of
from skrecur.models._base.sample import Sample
from skrecur.models.panel_quasi_likelihood import PanelQuasiLikelihood
from skrecur.models.panel_quasi_likelihood._equations import PanelState
from skrecur.models.panel_quasi_likelihood._setup import panel_problem

_BINS = 8


def balance(
    model: PanelQuasiLikelihood,
    X: Covariates,
    y: Array,
    *,
    visits: ArrayLike | None = None,
    treatment: Hashable | None = None,
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """Measure how alike the arms are in follow-up and covariates, and what visits would cost.

    Counts at visits estimate a treatment effect as well as exact times do when ``imbalance``
    is 0. Imbalance in follow-up matters most; that in a covariate matters only as far as the
    covariate is correlated with follow-up.

    Parameters
    ----------
    model : PanelQuasiLikelihood
        A fit with a Weibull or a log-linear baseline.
    X, y
        Its data, or other data to judge at its parameters.
    visits : array-like, optional
        The schedule to judge, as for `to_panels`. Each segment and each subject's follow-up also
        end with a visit. By default the visits of `y`; with exact times, no further ones.
    treatment : str or int, optional
        The column of `X` that holds the arms; by default the model's `treatment`.
    sample_weight : array-like, optional
        Sampling weights.

    Returns
    -------
    pandas.DataFrame
        A row per ``arm`` and ``segment``, each compared with the reference arm. With segments,
        further rows are for their time-weighted ``"mean"``. The thesis's symbols are in brackets.

        - ``follow_up_imbalance`` (l_w): the weighted difference in follow-up; for a Weibull
          baseline, in its logarithm.
        - ``covariate_imbalance[name]`` (l_z): the weighted difference in each covariate.
        - ``correlation[name]`` (r): that covariate's correlation with follow-up, within arms.
        - ``imbalance`` (l): the difference in follow-up that the covariates do not explain.
        - ``raw_follow_up`` (l**): the sum of squared differences between the arms' shares in
          eight equal bins of the end of follow-up.
        - ``raw_joint`` (l*): the same, with each bin divided at each covariate's median.
        - ``timing_kept`` (H_p/H_f): the share of the information in event times that the
          visits keep.
        - ``efficiency``: the variance of the effect with exact times over that with the visits.
    """
    if not isinstance(model, PanelQuasiLikelihood) or not model.__sklearn_is_fitted__():
        raise ValueError(
            "balance needs a fitted PanelQuasiLikelihood; of a pipeline, its last step."
        )
    if model.baseline not in ("weibull", "log-linear") or not fit_of(model).mean.panels.kept.all():
        raise ValueError(
            "balance needs a fit with baseline='weibull' or 'log-linear', in which every term "
            "was estimable. Refit without the terms that were dropped."
        )
    frame = read_covariates(model, X, reset=False)
    sample = Sample.of(frame, Histories.of(y), sample_weight, None, X)
    chosen = find_columns(frame, model.treatment if treatment is None else treatment, "treatment")
    if not chosen and frame.shape[1] != 1:
        raise ValueError("Say which column of X holds the arms, with treatment=.")
    return _Balance(model, sample, chosen or [0], visits).table()


class _Balance:
    """The quantities of Theorem 1, for units that are a subject within a segment."""

    def __init__(
        self,
        model: PanelQuasiLikelihood,
        sample: Sample,
        treatment: list[int],
        visits: ArrayLike | None,
    ) -> None:
        coding, fit = fit_of(model).coding, fit_of(model).mean.panels
        self.segments = fit_of(model).mean.segments
        self.raw = coding.encoder.transform(sample.frame, sample.name_subjects)
        self.arm_columns = arm_columns = coding.encoder.positions(treatment)
        self.others = np.setdiff1d(np.arange(self.raw.shape[1]), arm_columns)
        flat, cuts = sample.flat, self.segments.edges[1:-1]
        whole = flat.spans.joined().split(cuts)[0]
        if visits is None:
            panels = flat.spans.split(cuts)[0]
        else:
            panels = whole.split(*visit_times(flat, visits))[0]

        parts = sample.cells(), coding.scaling.apply(self.raw), self.segments, fit.problem.baseline

        def equations(spans: Spans, exact: bool) -> PanelState:
            problem = panel_problem(flat, spans, *parts, exact, np.zeros(len(spans.row)))
            return problem.at(fit.value, fit.dispersion)

        self.exact, self.panels = equations(whole, True), equations(panels, False)
        cells, mean = self.exact.problem.cells, self.exact.counts.subject_mean
        unit, size = cells.subjects.of_row, cells.subjects.size
        self.weight = cells.subject_weight * mean / (1 + model.dispersion_ * mean)
        self.end = grouped.largest(unit, whole.stop, size)
        self.segment = self.segments.of_time(self.end)
        values = cells.total(self.exact.counts.mean[:, None] * self.raw[whole.row]) / mean[:, None]
        self.covariates = values[:, self.others]
        self.arm = self._arms(values[:, arm_columns])
        scale = self.segments.edges[-1] if model.baseline == "log-linear" else 1.0
        self.follow_up = self.exact.unit_design[:, -1] * scale

    def _arms(self, values: Array) -> Array:
        low, high = (f(self.raw[:, self.arm_columns], axis=0) for f in (np.min, np.max))
        share = (values - low) / np.where(high > low, high - low, np.nan)
        member = share > 0.5
        if not np.allclose(share, member) or (member.sum(axis=1) > 1).any():
            raise ValueError(
                "The treatment must be one categorical or two-valued column, with every arm "
                "present, that does not change within a subject's segment."
            )
        return member @ np.arange(1, member.shape[1] + 1)

    def table(self) -> pd.DataFrame:
        """Compare each arm with the reference."""
        arms, size = len(self.arm_columns) + 1, len(self.segments)
        cell = self.segment * arms + self.arm
        values = np.column_stack([self.follow_up, self.covariates])
        totals = grouped.totals(cell, self.weight, arms * size)
        if not totals.all():
            raise ValueError("An arm has nobody at risk in some segment. Use fewer segments.")
        means = grouped.totals(cell, self.weight[:, None] * values, arms * size) / totals[:, None]
        crossed = gram(values - means[cell], self.weight)
        with np.errstate(invalid="ignore"):
            correlation = crossed[0, 1:] / np.sqrt(crossed[0, 0] * np.diag(crossed)[1:])
        # If everyone has the same follow-up, any correlation is only rounding error.
        if crossed[0, 0] <= 1e-20 * self.weight @ values[:, 0] ** 2:
            correlation[:] = 0
        slope = solve(crossed[1:, 1:], crossed[1:, 0])
        means = means.reshape(size, arms, -1)
        kept, covariances = self._information()
        names = np.array(self.segments.columns)
        mixes = dict(zip(interval_names(self.segments.edges), np.eye(size), strict=True))
        if size > 1:
            mixes["mean"] = np.diff(self.segments.edges) / self.segments.edges[-1]
        rows = []
        for arm, column in enumerate(self.arm_columns, start=1):
            for label, mix in mixes.items():
                difference = mix @ (means[:, arm] - means[:, 0])
                contrast = np.bincount(self.segments.slots[:, column + 1], mix, len(covariances[0]))
                row = {"arm": names[column], "segment": label, "follow_up_imbalance": difference[0]}
                for name, value in zip(names[self.others], difference[1:], strict=True):
                    row[f"covariate_imbalance[{name}]"] = value
                for name, value in zip(names[self.others], correlation, strict=True):
                    row[f"correlation[{name}]"] = value
                row["imbalance"] = difference[0] - difference[1:] @ slope
                raw = [self._raw_imbalances(arm, segment) for segment in range(size)]
                row["raw_follow_up"], row["raw_joint"] = mix @ raw
                row["timing_kept"] = kept
                variances = [contrast @ covariance @ contrast for covariance in covariances]
                row["efficiency"] = float(efficiency(*variances))
                rows.append(row)
        return pd.DataFrame(rows)

    def _information(self) -> tuple[float, list[Array]]:
        """The share of timing information kept, and the covariances with times and with visits."""
        counts = gram(self.exact.unit_design, self.weight)
        full, part = ((s.expected_information - counts)[-1, -1] for s in (self.exact, self.panels))
        covariances = [inverse(with_timing(counts, t)) for t in (full, with_floor(part, full))]
        return float(efficiency(max(part, 0.0), full)), covariances

    def _raw_imbalances(self, arm: int, segment: int) -> list[float]:
        inside, weight = self.segment == segment, self.exact.problem.cells.subject_weight
        start, stop = self.segments.edges[segment : segment + 2]
        edges = np.linspace(start, stop, _BINS + 1)
        bins = np.searchsorted(edges[1:-1] * (1 - 1e-12), self.end[inside], side="right")
        covariates, arms = self.covariates[inside].round(9), self.arm[inside]
        medians = np.median(covariates, axis=0)
        # Where the median is the largest value, the division must fall below it.
        high = (covariates > medians) | (covariates == covariates.max(axis=0))
        shares = [weight[inside] * (arms == a) / (weight[inside] @ (arms == a)) for a in (arm, 0)]
        joint = np.unique(np.column_stack([bins, high]), axis=0, return_inverse=True)[1].ravel()
        return [np.square(np.bincount(cell, shares[0] - shares[1])).sum() for cell in (bins, joint)]
