"""The Nelson–Aalen mean function."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skrecur._inference.hypothesis import ChiSquareTest, generalised_score
from skrecur._inference.linear import independent_columns
from skrecur._inference.rates.proportional_rates import RateFit
from skrecur._utils.messages import check_choice, listing
from skrecur._utils.notes import warn
from skrecur._utils.typing import Array
from skrecur.models._base.sample import Sample
from skrecur.models._base.step_baseline import Encoded, StepBaselineModel
from skrecur.nonparametric._ghosh_lin import GhoshLin


class MeanCumulativeFunction(StepBaselineModel):
    """The mean number of events per subject over time, by group.

    This is the Nelson–Aalen estimate with the robust variance of Lawless and Nadeau (1995).
    Each distinct row of `X` is a group; ``fit(None, y)`` gives one curve for everyone.

    Parameters
    ----------
    terminal : {"censor", "ghosh-lin"}, default="censor"
        What a terminal event such as death does. "censor" adds up the rate among those still
        alive, which is more than subjects have on average. "ghosh-lin" gives the mean number
        that subjects really have, with none after death (Ghosh and Lin 2000); it has only the
        robust band.

    Attributes
    ----------
    groups_ : numpy.ndarray
        The labels of the groups: tuples if `X` has several columns.
    n_features_in_ : int
        The columns of `X`.
    feature_names_in_ : numpy.ndarray
        Their names, if `X` had any.

    Examples
    --------
    >>> from skrecur.datasets import load_cgd
    >>> X, y = load_cgd(return_X_y=True)
    >>> curves = MeanCumulativeFunction().fit(X[["treat"]], y)
    >>> curves.summary(times=[300])[["group", "mean", "se", "naive_se"]].round(3)
         group   mean     se  naive_se
    0  placebo  0.893  0.168     0.133
    1   rIFN-g  0.279  0.073     0.071
    >>> round(curves.score_test().pvalue, 4)
    0.0014
    """

    def __init__(self, terminal: str = "censor") -> None:
        self.terminal = terminal

    def _fit(self, sample: Sample) -> None:
        check_choice("terminal", self.terminal, ("censor", "ghosh-lin"))
        problem = self._rate_problem(sample, list(range(sample.frame.shape[1])))
        self._rates = RateFit(problem)
        self._with_deaths = None
        if self.terminal == "ghosh-lin":
            rows = sample.flat.rows
            if not rows.terminal.any():
                warn("y has no terminal events. If it should, give terminal= to its constructor.")
            if np.ptp(rows.event_type):
                raise ValueError("The Ghosh-Lin mean takes one type of event at a time.")
            self._with_deaths = GhoshLin(problem, rows.start, rows.stop, rows.terminal)
        self.groups_ = self._strata.labels
        units = np.unique(problem.stratum * sample.clusters.size + sample.clusters.of_row)
        self._alone = np.bincount(units // sample.clusters.size) < 2

    def _mean(self, encoded: Encoded, times: Array) -> Array:
        if self._with_deaths is None:
            return super()._mean(encoded, times)
        return self._with_deaths.read(encoded.stratum, times, errors=False)

    def _mean_errors(self, encoded: Encoded, times: Array, naive: bool, extra: Any = None) -> Array:
        if self._with_deaths is None:
            errors = super()._mean_errors(encoded, times, naive)
        elif naive:
            raise ValueError("The Ghosh-Lin mean has no naive variance. Use variance='robust'.")
        else:
            errors = self._with_deaths.read(encoded.stratum, times, errors=True)
        if not naive and (alone := self._alone[encoded.stratum]).any():
            names = listing(self.groups_[np.unique(encoded.stratum[alone])])
            warn(f"Group {names} has one subject or cluster, so its robust band is NaN.")
            errors[alone] = np.nan
        return errors

    def summary(self, level: float = 0.95, *, times: ArrayLike | None = None) -> pd.DataFrame:
        """Tabulate each group's mean function with pointwise bands.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.
        times : array-like, optional
            By default 0, every event time of the group and the end of its follow-up.

        Returns
        -------
        pandas.DataFrame
            ``group``, ``time`` and ``mean``; the robust ``se``, ``lower`` and ``upper``; and
            the same three with ``naive_`` in front, which assume Poisson counts.
        """
        check_is_fitted(self)
        naive = self._with_deaths is None
        tables = [self._band_table(*grid, level, naive) for grid in self._baseline_grids(times)]
        return self._stacked(tables, "group")

    def score_test(self) -> ChiSquareTest:
        """Test that all groups have the same mean function.

        This is the robust log-rank test (Cook, Lawless and Nadeau 1996). It has most power
        when rates are proportional, and little when the curves cross. For the Ghosh-Lin mean
        it weights the differences between those means in the same way.

        Returns
        -------
        ChiSquareTest
            With ``statistic``, ``df`` and ``pvalue``.
        """
        check_is_fitted(self)
        size, stratum = len(self.groups_), self._rates.problem.stratum
        if size < 2:
            raise ValueError("There is one group, so nothing to compare. Fit with a group in X.")
        if self._with_deaths is not None:
            return self._with_deaths.test()
        design = (stratum[:, None] == np.arange(1, size)).astype(float)
        problem = replace(self._rates.problem, design=design, stratum=np.zeros_like(stratum))
        state = problem.at(problem.risk_sets(), np.zeros(size - 1))
        if not independent_columns(state.information, np.diag(state.second_moments)).all():
            raise ValueError(
                "Some group is never at risk at an event time together with the others, so the "
                "groups cannot be compared. Remove that group."
            )
        scores, every = problem.cluster_scores(state), np.arange(size - 1)
        return generalised_score(state.score, scores, state.information, every, every[:0])
