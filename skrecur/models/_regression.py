"""What every regression model shares: coefficients, the summary table and tests."""

from abc import abstractmethod
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from skrecur._inference.estimates import Estimates, null_values
from skrecur._inference.hypothesis import ChiSquareTest
from skrecur._messages import listing, warn
from skrecur._typing import Array
from skrecur.models._base import MeanModel


class RegressionModel(MeanModel):
    """A model with coefficients on the log scale."""

    @abstractmethod
    def _score_test(self, tested: Array, null: Array) -> ChiSquareTest:
        """Test terms, given by their positions in the summary, against null values."""

    def _set_estimates(self, estimates: Estimates) -> None:
        self._estimates = estimates
        block = estimates.covariates[:, None], estimates.covariates
        self.coef_ = estimates.value[estimates.covariates]
        self.covariance_ = estimates.covariance[block]
        self.naive_covariance_ = estimates.naive_covariance[block]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the coefficients with robust standard errors and intervals.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            Indexed by term. ``coef`` is on the log scale; ``se``, ``z``, ``p`` and the
            interval are robust; ``naive_se`` trusts the working model; ``ratio``,
            ``ratio_lower`` and ``ratio_upper`` are ``exp(coef)`` and its interval.
        """
        check_is_fitted(self)
        return self._estimates.summary(level)

    def wald_test(self, terms: Any = None, null: ArrayLike = 0.0) -> ChiSquareTest:
        """Test coefficients with the robust covariance.

        Parameters
        ----------
        terms : str, list or matrix, optional
            Terms of the summary, columns of `X` (a categorical one as a whole) or positions
            in ``coef_``; by default all covariates. Or a contrast matrix, with a column for
            each entry of ``coef_``.
        null : float or array-like, default=0.0
            The values under the null hypothesis, on the log scale.

        Returns
        -------
        ChiSquareTest
            With ``statistic``, ``df`` and ``pvalue``.
        """
        check_is_fitted(self)
        return self._estimates.wald(terms, null)

    def score_test(self, terms: Any = None, null: ArrayLike = 0.0) -> ChiSquareTest:
        """Test coefficients by the robust score at the fit under the null hypothesis.

        It keeps its level better than the Wald test in small samples, and is valid when a
        coefficient is infinite.

        Parameters
        ----------
        terms : str or list, optional
            Terms of the summary, columns of `X` (a categorical one as a whole) or positions
            in ``coef_``; by default all covariates.
        null : float or array-like, default=0.0
            Their values under the null hypothesis, on the log scale.

        Returns
        -------
        ChiSquareTest
            With ``statistic``, ``df`` and ``pvalue``.
        """
        check_is_fitted(self)
        tested = self._estimates.select(terms)
        return self._score_test(tested, null_values(null, len(tested)))


def check_number(name: str, value: Any, least: float = 0.0, whole: bool = False) -> None:
    """Raise unless an option is a finite number that is large enough."""
    if not isinstance(value, Integral if whole else Real) or not least <= float(value) < np.inf:
        kind = "a whole number" if whole else "a finite number"
        raise ValueError(f"{name} must be {kind} of at least {least:g}; got {value!r}.")


def warn_of_trouble(names: list[str], dropped: Array, infinite: Array, unsettled: Array) -> None:
    """Name the terms that could not be estimated."""

    def named(mask: Array) -> str:
        return listing([name for name, flagged in zip(names, mask, strict=True) if flagged], 20)

    if dropped.any():
        warn(
            f"Dropped {named(dropped)}: constant, or determined by other columns, strata or "
            "time. Each has coefficient 0 and standard error NaN; predictions are unaffected. "
            "Remove such columns from X, as OneHotEncoder(drop='first') does."
        )
    if infinite.any():
        warn(
            f"The coefficient runs to infinity for {named(infinite)}, as it does when a group "
            "has no events. The value shown is where the search stopped, and its standard "
            "error is NaN. Merge or remove the group, or use score_test.",
            ConvergenceWarning,
        )
    if unsettled.any():
        warn(
            f"The fit did not converge: {named(unsettled)} still moved in the last iteration. "
            "Raise max_iter, or simplify the model.",
            ConvergenceWarning,
        )


def spread_out(covariance: Array, kept: Array, unknown: Array) -> Array:
    """The covariance of all terms from that of the kept ones; NaN for dropped and unknown ones."""
    full = np.full((len(kept), len(kept)), np.nan)
    full[kept[:, None] & kept] = (covariance + covariance.T).ravel() / 2
    full[unknown, :] = full[:, unknown] = np.nan
    return full


def among_all(values: Array, kept: Array) -> Array:
    """Values of the kept terms, with zeros in the places of the dropped ones."""
    full = np.zeros(len(kept), dtype=values.dtype)
    full[kept] = values
    return full


def check_enough_clusters(clusters: int, terms: int) -> bool:
    """Whether a sandwich exists; warns if it cannot have full rank."""
    if 1 < clusters <= terms:
        warn(
            f"There are only {clusters} subjects or clusters for {terms} terms, so the robust "
            "standard errors are far too small. Use fewer terms."
        )
    return clusters > 1
