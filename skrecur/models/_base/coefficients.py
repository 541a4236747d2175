"""The estimates of a fit: its parameters with each kind of variance, their summary and tests."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from skrecur._inference.estimates import Estimates, null_values
from skrecur._inference.hypothesis import ChiSquareTest, hotelling
from skrecur._inference.leverage import DegreesOfFreedom, Leverage
from skrecur._inference.solver import Solved
from skrecur._utils.messages import check_choice, counted, listing
from skrecur._utils.notes import Note, warn
from skrecur._utils.typing import Array
from skrecur.models._base.terms import Terms, warn_of_fragile

VARIANCES = ("robust", "naive", "small-sample")
# A test at 5% is warned of if, by its degrees of freedom alone, it rejects more often than this.
_TOO_OFTEN = 0.22
_FEWEST_UNITS = 10
_FEWEST_DEGREES = 3.0
# Where a few large weights cost most of the degrees of freedom, others as large are often missing
# from the sample, and the sandwich is too small well before Student's t would say so.
_UNEVEN, _FEWEST_IF_UNEVEN = 0.25, 50
_BEHIND_A_NAME = re.compile(
    r"Few subjects .*? behind (['\"].*) \(about (\d+) degrees? of \w+\), (.*)"
)


@dataclass(frozen=True)
class Parameters:
    """Estimates on the scale on which they were solved for.

    Attributes
    ----------
    solved
        Their values, each cluster's influence on them, and their model-based covariance.
    leverage
        Gives each cluster's share of the information. That is large, and so made on demand.
    is_corrected
        Whether the influences already have the small-sample correction.
    """

    solved: Solved
    leverage: Callable[[], Leverage]
    is_corrected: bool = False

    def left_out(self) -> Solved:
        """The solution, with the shifts from leaving out each cluster as its influences."""
        if self.is_corrected:
            return self.solved
        return replace(
            self.solved, influences=self.leverage().leave_one_out(self.solved.influences)
        )

    def for_variance(self, variance: str) -> Solved:
        """The solution, with the influences of the chosen variance."""
        return self.left_out() if variance == "small-sample" else self.solved

    def on_leverage_scale(self, contrasts: Array) -> Array:
        """Contrasts of these parameters, as contrasts of those that `leverage` describes."""
        return contrasts

    def screened(self, terms: Terms, estimates: Estimates, variance: str) -> Estimates:
        """The estimates, after any check of their standard errors that is special to a model."""
        return estimates


@dataclass(frozen=True)
class Coefficients:
    """The terms of a regression.

    Attributes
    ----------
    estimates
        The terms on the user's scale, with the robust covariance.
    restricted_test
        Takes positions among the solved parameters and their null values, and gives the score test
        of those. None for a model without one.
    """

    terms: Terms
    parameters: Parameters
    estimates: Estimates
    restricted_test: Callable[..., ChiSquareTest] | None

    @classmethod
    def of(
        cls,
        terms: Terms,
        parameters: Parameters,
        restricted_test: Callable[..., ChiSquareTest] | None = None,
        quiet: bool = False,
    ) -> Self:
        """Carry the parameters to the user's scale, and warn of any that could not be estimated."""
        return cls(terms, parameters, terms.estimates(parameters.solved, quiet), restricted_test)

    def for_variance(self, variance: str) -> Estimates:
        """The terms, with the chosen variance as their covariance."""
        check_choice("variance", variance, VARIANCES)
        estimates = self.estimates
        if variance == "naive":
            estimates = replace(estimates, covariance=estimates.naive_covariance)
        elif estimates.exact:
            warn(
                f"The robust variance is 0 for {listing(estimates.exact, 20)}: the few subjects or "
                "clusters that inform it are fitted exactly, so nothing shows how much they vary. "
                "Its standard error is NaN."
            )
        if variance == "small-sample":
            robust = estimates.covariance
            covariance = self.terms.estimates(self.parameters.left_out(), quiet=True).covariance
            if (lost := np.isnan(covariance.diagonal()) & ~np.isnan(robust.diagonal())).any():
                warn_of_fragile(listing(np.array(estimates.names)[lost], 20))
            estimates = replace(estimates, covariance=covariance + 0 * robust)
        return self.parameters.screened(self.terms, estimates, variance)

    def of_parameters(self, contrasts: Array) -> Array:
        """Contrasts of the terms, as contrasts of the parameters that the leverages describe."""
        transform = self.terms.transform[:, self.parameters.solved.kept]
        return self.parameters.on_leverage_scale(contrasts @ transform)

    def table(
        self, estimates: Estimates, weights: Array, level: float, variance: str
    ) -> pd.DataFrame:
        """Summarise estimates, which are the model's terms combined by the rows of `weights`."""
        if variance == "naive":
            return estimates.summary(level)
        freedom = self.parameters.leverage().each(self.of_parameters(weights))
        shown = estimates.covariates
        weak = is_weak(freedom, 1, variance) & ~np.isnan(estimates.covariance.diagonal())
        if len(marked := shown[weak[shown]]):
            names = listing([estimates.names[index] for index in marked], 10)
            warn_of_few(names, freedom.degrees[marked].min(), variance)
        return estimates.summary(level, freedom.degrees if variance == "small-sample" else None)

    def wald_test(self, terms: ArrayLike | None, null: ArrayLike, variance: str) -> ChiSquareTest:
        """Test terms or contrasts against their covariance."""
        estimates = self.for_variance(variance)
        contrast, target = estimates.hypothesis(terms, null)
        test = estimates.test(contrast, target)
        if variance == "naive":
            return test
        freedom = self.parameters.leverage().joint(self.of_parameters(contrast))
        degrees = float(freedom.degrees[0])
        if is_weak(freedom, test.df, variance).any():
            warn_of_few(f"this test of {counted(test.df, 'term')}", degrees, variance)
        return hotelling(test.statistic, test.df, degrees) if variance == "small-sample" else test

    def score_test(self, terms: ArrayLike | None, null: ArrayLike) -> ChiSquareTest:
        """Test covariates by the robust score at the fit under the null hypothesis."""
        if self.restricted_test is None:
            raise ValueError("This model has no score test. Use wald_test.")
        tested = self.estimates.select(terms)
        if not np.isin(tested, self.estimates.covariates).all():
            raise ValueError("score_test takes only the terms of coef_. Use wald_test for others.")
        # Each covariate is a multiple of one parameter.
        rows = self.terms.transform[np.ix_(tested, self.parameters.solved.kept)]
        return self.restricted_test(
            np.abs(rows).argmax(axis=1), null_values(null, len(tested)) / rows.sum(axis=1)
        )


def is_weak(freedom: DegreesOfFreedom, size: int, variance: str) -> Array:
    """Marks the tests of `size` terms that cannot be trusted to hold their level."""
    left = np.maximum(freedom.degrees - size + 1, 1.0)
    if variance == "small-sample":
        return np.asarray(left < _FEWEST_DEGREES * size**1.3)
    critical = special.chdtri(size, 0.05) * freedom.kept * left / (size * (left + size - 1))
    uneven = has_uneven_weights(freedom.degrees, freedom.evenness)
    too_often = special.fdtrc(size, left, critical) > _TOO_OFTEN
    return too_often | uneven | (freedom.units < _FEWEST_UNITS)


def has_uneven_weights(degrees: Array, evenness: Array) -> Array:
    """Marks the estimates whose variance a few large sampling weights carry."""
    return (evenness < _UNEVEN) & (degrees < _FEWEST_IF_UNEVEN)


def warn_of_few(what: str, degrees: float, variance: str) -> None:
    """Warn of what `is_weak` has marked."""
    remedy = "so the robust p-value and interval are too hopeful. Use variance='small-sample'"
    if variance == "small-sample":
        remedy = "so even the small-sample result is rough. Merge rare levels, or test fewer terms"
    warn(_few(what, degrees, f"{remedy}."))


def _few(what: str, degrees: float, ending: str) -> str:
    about = f"about {counted(np.round(degrees), 'degree')} of freedom"
    return f"Few subjects or clusters stand behind {what} ({about}), {ending}"


def with_few_joined(notes: list[Note]) -> list[Note]:
    """Some warnings, in which those of few subjects behind a named term have become one."""
    found = [match for note in notes if (match := _BEHIND_A_NAME.fullmatch(note.text))]
    if len(found) < 2:
        return notes
    names = list(dict.fromkeys(match[1] for match in found))
    shown = ", ".join(names[:10]) + f" and {len(names) - 10} more" * (len(names) > 10)
    text = _few(shown, min(int(match[2]) for match in found), found[0][3])
    others = [note for note in notes if not _BEHIND_A_NAME.fullmatch(note.text)]
    return [Note(text, UserWarning), *others]
