"""The parametric likelihoods of Cook, Wei and Yi (2005, §2)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from skrecur._inference.factored import diagonal
from skrecur._inference.linear import among_all, among_kept, scale_rows, with_intercept
from skrecur._inference.mixed_poisson import LogLinearFit
from skrecur._inference.saturation import check_saturation
from skrecur._inference.solver import Solved
from skrecur._utils.messages import check_choice
from skrecur._utils.typing import Array, Columns, Covariates
from skrecur.events._spans import Spans
from skrecur.models._base.baseline_period import (
    CANCELS,
    NOTHING_TO_CONDITION_ON,
    Credibility,
    baseline_period,
    given_counts,
    randomised_terms,
)
from skrecur.models._base.coding import Coding, ModelRows
from skrecur.models._base.coefficients import Coefficients, Parameters
from skrecur.models._base.fit import KnownFrailty, RegressionFit
from skrecur.models._base.mean_function import ParametricMean
from skrecur.models._base.mean_model import fit_of, predict_rows, read_rows
from skrecur.models._base.record import Record
from skrecur.models._base.regression import DispersedModel, solver_options
from skrecur.models._base.sample import Sample
from skrecur.models._base.terms import Terms


@dataclass(frozen=True)
class ConstantRate(ParametricMean):
    """A rate that is log-linear in the covariates, whose parameters come first."""

    def _columns_and_rate(self, rows: ModelRows) -> tuple[Array, Array]:
        solved, design = self.parameters.solved, with_intercept(rows.design)
        design = design[:, solved.kept[: design.shape[1]]]
        return design, rows.frailty * np.exp(design @ solved.value[: design.shape[1]])

    def expected(self, rows: ModelRows, spans: Spans) -> Array:
        """The rate times the length of each span."""
        return self._columns_and_rate(rows)[1][spans.row] * (spans.stop - spans.start)

    def rate_at(self, rows: ModelRows, row: Array, time: Array) -> tuple[Array, Array]:
        """The rate, which is the same at all times, and the design."""
        design, rate = self._columns_and_rate(rows)
        return rate[row], design[row]

    def gradients(self, rows: ModelRows, times: Array) -> Iterator[Array]:
        """The mean times the design."""
        design, rate = self._columns_and_rate(rows)
        return (scale_rows(rate * time, design) for time in times)


class MixedPoissonLikelihood(DispersedModel[RegressionFit]):
    """Maximum likelihood for counts with a constant rate and a gamma frailty.

    Only each row's count and its time at risk are used, so exact times and any panels give the
    same fit. The rate must be constant in time, unless everyone is at risk over the same time.
    When death ends follow-up, a ratio compares the rates among those still alive.

    Parameters
    ----------
    model : {"marginal", "joint", "conditional"}, default="marginal"
        - "marginal": negative binomial regression, with the time at risk as exposure.
        - "joint": the baseline and the follow-up count share the frailty.
        - "conditional": the counts given each subject's total, which assumes nothing of the
          frailty. Coefficients are relative to the subject's own baseline rate, as in
          `ConditionalMixedPoisson`. Without baseline counts it compares a subject's periods.
          Predictions come from the joint model, or else from the marginal one.
    treatment : str, int or list, optional
        The randomised columns of `X`, which have no bearing on the baseline count. "joint"
        needs them unless `X` has one column.
    max_iter : int, default=100
        The most Newton steps.
    tol : float, default=1e-8
        Stop when a step would change no linear predictor by more than this.
    horizon : float, optional
        The default horizon of `predict`; otherwise the longest follow-up in training, which differs
        between folds and between bags.

    Attributes
    ----------
    coef_ : numpy.ndarray of shape (n_terms,)
        Log rate ratios.
    intercept_ : float
        The log rate at covariates zero. For "conditional", the log ratio of the follow-up rate
        to the baseline rate, or NaN without baseline counts.
    dispersion_ : float
        The variance of the frailty: 1/theta in R's ``glm.nb``. It is 0 when the counts vary no
        more than Poisson counts do.
    covariance_ : numpy.ndarray of shape (n_terms, n_terms)
        The robust covariance of `coef_`.
    naive_covariance_ : numpy.ndarray of shape (n_terms, n_terms)
        The model-based one, which ``glm.nb`` and most trial reports give. SAS's GENMOD uses the
        observed information, with the dispersion's, and differs a little.
    log_likelihood_ : float
        The log likelihood of the counts.
    n_iter_ : int
        The Newton iterations at the final dispersion.

    Examples
    --------
    >>> from skrecur.datasets import load_epilepsy
    >>> X, y = load_epilepsy(return_X_y=True)
    >>> MixedPoissonLikelihood().fit(X[["trt"]], y).summary()[["coef", "naive_se"]].round(3)
                     coef  naive_se
    term
    intercept       1.456     0.182
    trt[progabide] -0.075     0.251
    dispersion      0.900     0.156
    """

    def __init__(
        self,
        model: str = "marginal",
        *,
        treatment: Columns | None = None,
        max_iter: int = 100,
        tol: float = 1e-8,
        horizon: float | None = None,
    ) -> None:
        self.model = model
        self.treatment = treatment
        self.max_iter = max_iter
        self.tol = tol
        self.horizon = horizon

    def _fit(self, sample: Sample) -> RegressionFit:
        check_choice("model", self.model, ("marginal", "joint", "conditional"))
        flat, cells = sample.flat, sample.cells()
        period = None if self.model == "marginal" else baseline_period(flat)
        if period is None and self.model == "joint":
            raise ValueError(
                "model='joint' needs baseline counts: give baseline_count= in the constructor of y."
            )
        coding, rows = Coding.learn(sample, sparse=True)
        design, options = with_intercept(rows.design), solver_options(self.max_iter, self.tol)
        is_joint = self.model == "joint"
        shared = ~randomised_terms(sample.frame, coding.encoder, self.treatment, is_joint)
        # Each block of cells has its exposure, and the log of its overall rate as the start.
        exposure = flat.exposure
        levels = [np.log(cells.weight @ cells.count / (cells.weight @ exposure))]
        offset = exposure * np.exp(levels[0])
        means, terms = design, coding.terms(intercept=True)
        if period is not None:
            weight = cells.weight[cells.leads]
            levels.append(np.log(weight @ period[0] / (weight @ period[1])))
            offset = np.append(offset, period[1] * np.exp(levels[1]))
            means = diagonal(design, design[cells.leads][:, np.append(True, shared)])
            terms, cells = terms.then(_baseline_terms(coding, shared)), cells.with_extra(period[0])

        fit = LogLinearFit(cells, offset, means, None, **options)
        solved = _shifted(fit.solved(), [0, design.shape[1]][: len(levels)], levels)
        mean, credibility = ConstantRate(Parameters(solved, fit.state.leverage)), None
        self.dispersion_, terms = fit.state.dispersion, terms.with_plain("dispersion")
        if check_saturation(cells.subject_count, fit.state.subject_mean):
            terms = terms.holding("dispersion")
        if period is not None:
            coef = among_all(solved.value, solved.kept)[design.shape[1] : -1]
            durations = np.unique(flat.rows.baseline_duration)
            credibility = Credibility(shared, coef, self.dispersion_, durations)
        if self.model == "conditional":
            fit = LogLinearFit(cells, offset, means[:, : design.shape[1]], np.inf, **options)
            terms, solved = _conditional(fit, coding, levels)

        parameters = Parameters(solved, fit.state.leverage)
        coefficients = Coefficients.of(terms, parameters, fit.score_test)
        has_intercept = terms.names[0] == "intercept"
        self.intercept_ = float(coefficients.estimates.value[0]) if has_intercept else np.nan
        self.n_iter_, self.log_likelihood_ = fit.solution.iterations, fit.state.log_likelihood()
        frailty = KnownFrailty.of(self.dispersion_, coefficients)
        return RegressionFit(
            Record.of(sample),
            coding,
            mean,
            coefficients,
            frailty=frailty,
            baseline_period=credibility,
        )

    def predict(
        self,
        X: Covariates,
        horizon: float | None = None,
        *,
        baseline_count: ArrayLike | None = None,
        baseline_duration: ArrayLike | None = None,
    ) -> Array:
        """Predict the number of events in ``(0, horizon]``.

        Parameters
        ----------
        X, horizon
            As for `AndersenGillRate.predict`.
        baseline_count : float or array-like, optional
            With it, the prediction is the subject's own expected count. Without, it is the
            mean of all subjects with these covariates.
        baseline_duration : float or array-like, optional
            The length of the baseline period; by default the one that all had in training.

        Returns
        -------
        numpy.ndarray of shape (n_rows,)
        """
        period, rows = fit_of(self).baseline_period, read_rows(self, X)
        rows = given_counts(period, rows, baseline_count, baseline_duration)
        return predict_rows(self, rows, horizon)


def _baseline_terms(coding: Coding, shared: Array) -> Terms:
    names = [name for name, used in zip(coding.encoder.terms, shared, strict=True) if used]
    terms = Terms.linear(names, coding.scaling.take(shared), True, {})
    return replace(terms, names=[f"baseline:{name}" for name in terms.names])


def _conditional(fit: LogLinearFit, coding: Coding, levels: list[float]) -> tuple[Terms, Solved]:
    """The terms of a conditional fit. Without a baseline period, the intercept cancels."""
    if not fit.kept.any():
        raise ValueError(NOTHING_TO_CONDITION_ON)
    if len(levels) == 2:
        return coding.terms(intercept=True), _shifted(fit.solved(), [0], [levels[0] - levels[1]])
    terms = coding.terms()
    transform = block_diag(np.zeros((0, 1)), terms.transform)
    return replace(terms, transform=transform, why_dropped=CANCELS), fit.solved()


def _shifted(solved: Solved, intercepts: list[int], levels: list[float]) -> Solved:
    """Move the overall rates from the offset into the intercepts."""
    value = solved.value.copy()
    value[among_kept(np.array(intercepts), solved.kept)] += levels
    return replace(solved, value=value)
