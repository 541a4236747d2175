"""A fitted model beside data to judge it on: what scorers and charts need of an estimator."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from sklearn.ensemble import BaggingRegressor, VotingRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import validate_data

from skrecur._inference.deviance import Poisson
from skrecur._utils.typing import Array, Covariates
from skrecur.events._array import Histories
from skrecur.events._spans import Spans
from skrecur.models._base.mean_model import MeanModel


class _Member(NamedTuple):
    model: MeanModel
    encoded: Any
    share: float


def members_of(
    estimator: Any, X: Covariates, share: float = 1.0
) -> Iterator[tuple[MeanModel, Covariates, float]]:
    """The skrecur estimators inside another, each with `X` as it reaches it and its share."""
    if isinstance(estimator, MeanModel):
        yield estimator, X, share
    elif isinstance(estimator, Pipeline):
        yield from members_of(
            estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X, share
        )
    elif hasattr(estimator, "best_estimator_"):
        yield from members_of(estimator.best_estimator_, X, share)
    elif isinstance(estimator, BaggingRegressor):
        options = {"accept_sparse": ["csr", "csc"], "dtype": None, "ensure_all_finite": False}
        values = validate_data(estimator, X, reset=False, **options)
        for member, columns in zip(
            estimator.estimators_, estimator.estimators_features_, strict=True
        ):
            yield from members_of(member, values[:, columns], share / len(estimator.estimators_))
    elif isinstance(estimator, VotingRegressor):
        given = (
            np.ones(len(estimator.estimators)) if estimator.weights is None else estimator.weights
        )
        weights = [
            w for (_, own), w in zip(estimator.estimators, given, strict=True) if own != "drop"
        ]
        for member, weight in zip(estimator.estimators_, weights, strict=True):
            yield from members_of(member, X, share * weight / sum(weights))
    else:
        raise TypeError(
            "This needs a skrecur estimator: alone, at the end of a Pipeline, or in a refitted "
            f"search, a bag or a vote; got {type(estimator).__name__}."
        )


class HeldOut:
    """The predictions of an estimator, a pipeline, a search or an ensemble for some histories.

    Parameters
    ----------
    scoring
        Whether new levels only warn, and subjects that were partly in the fit are pointed out.

    Attributes
    ----------
    flat
        The histories, in the form in which the model counts events.
    counts_deaths
        Whether its mean function is that of subjects who can die.
    """

    def __init__(self, estimator: Any, X: Covariates, y: Array, scoring: bool = True) -> None:
        self._members, kinds = [], set()
        for model, own, share in members_of(estimator, X):
            encoded, self.flat = (
                model._scored(own, y) if scoring else model._held_out(own, y, False)
            )
            self._members.append(_Member(model, encoded, share))
            kinds.add((model._family, model._counts_deaths))
        if len(kinds) > 1:
            raise ValueError(
                "These models predict different things, so their average has no score."
            )
        self.counts_deaths = kinds.pop()[1]

    def _average(self, of: Callable[[MeanModel, Any], Array]) -> Array:
        return np.add.reduce(
            [share * of(model, encoded) for model, encoded, share in self._members]
        )

    @property
    def longest_follow_up(self) -> float:
        """The latest time that the training of every member reached."""
        return min(model._longest_follow_up for model, _, _ in self._members)

    def expected(self) -> Array:
        """Each row's expected events in its own time at risk."""
        return self._average(lambda model, encoded: model._row_expectations(encoded, self.flat))

    def possible_counts(self) -> Array:
        """As `expected`, but never 0 for a subject with events, so that a deviance is finite."""
        return self._average(lambda model, encoded: model._scored_counts(encoded, self.flat))

    def mean_function(self, times: Array) -> Array:
        """Rows × times."""
        return self._average(lambda model, encoded: model._mean(encoded, times))

    def predictions(self) -> Array:
        """Each row's events by the default horizon, or by an earlier one that the strata reach."""
        rows = np.arange(len(self.flat))
        reach = np.full(len(rows), self.longest_follow_up)
        for model, encoded, _ in self._members:
            reach = np.minimum(reach, model._reach(encoded))
        # A sliver of a stratum must not leave all the others with a moment to be compared in.
        common = float(np.quantile(reach, 0.05, method="lower"))
        horizon = min(common, *(model._horizon(None)[0] for model, _, _ in self._members))
        means = self.mean_function(np.array([horizon]))[:, 0]
        if (apart := (reach < horizon) | (means == 0)).any():
            # Those that end before that time, or begin after it, go by their own average rate.
            whole = Spans(rows, np.zeros(len(rows)), reach)
            totals = self._average(lambda model, encoded: model._expected(encoded, whole))
            means[apart] = (totals * horizon / reach)[apart]
        return means

    def ranked(self) -> Histories:
        """The histories that `predictions` should put in order."""
        return self._members[0].model._as_ranked(self.flat)

    def counts(self, weight: Array) -> Poisson:
        """The observed counts, with the model's own kind of deviance."""
        return self._members[0].model._family(self.flat, weight)
