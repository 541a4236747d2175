"""What every regression model shares: coefficients, the summary table and tests."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skrecur._inference.estimates import null_values
from skrecur._inference.hypothesis import ChiSquareTest
from skrecur._inference.solver import Solved
from skrecur._utils.messages import check_number
from skrecur._utils.typing import Array
from skrecur.models._base.mean_model import MeanModel
from skrecur.models._base.terms import Terms


class RegressionModel(MeanModel):
    """A model with coefficients on the log scale."""

    max_iter: int
    tol: float

    @abstractmethod
    def _score_test(self, tested: Array, null: Array) -> ChiSquareTest:
        """Test terms, given by their positions in ``coef_``, against null values."""

    def _check_solver_options(self) -> dict[str, Any]:
        check_number("max_iter", self.max_iter, 1, whole=True)
        check_number("tol", self.tol)
        return {"max_iter": self.max_iter, "tol": self.tol}

    def _report(self, terms: Terms, solved: Solved, quiet: bool = False) -> None:
        """Set the fitted attributes, and warn of what could not be estimated."""
        self._terms, self._solved = terms, solved
        self._estimates = estimates = terms.estimates(solved, quiet)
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
        covariates = self._estimates.covariates
        if not np.isin(tested, covariates).all():
            raise ValueError("score_test takes only the terms of coef_. Use wald_test for others.")
        return self._score_test(np.searchsorted(covariates, tested), null_values(null, len(tested)))
