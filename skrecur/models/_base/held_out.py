"""A fitted model beside data to judge it on: what scorers and charts need of an estimator."""

from typing import Any

from sklearn.pipeline import Pipeline

from skrecur._utils.typing import Array, Covariates
from skrecur.models._base.mean_model import MeanModel


def final_model(estimator: Any, X: Covariates) -> tuple[MeanModel, Covariates]:
    """The skrecur estimator inside pipelines and searches, and `X` as it reaches it."""
    while not isinstance(estimator, MeanModel):
        if isinstance(estimator, Pipeline):
            X = estimator[:-1].transform(X) if len(estimator) > 1 else X
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            raise TypeError(
                "This needs a skrecur estimator, alone or at the end of a Pipeline or "
                f"in a refitted search; got {type(estimator).__name__}."
            )
    return estimator, X


class HeldOut:
    """The predictions of an estimator, a pipeline or a search for some event histories.

    Parameters
    ----------
    scoring
        Whether new levels only warn, and subjects that were partly in the fit are pointed out.

    Attributes
    ----------
    flat
        The histories, in the form in which the model counts events.
    """

    def __init__(self, estimator: Any, X: Covariates, y: Array, scoring: bool = True) -> None:
        self._model, X = final_model(estimator, X)
        self._encoded, self.flat = (
            self._model._scored(X, y) if scoring else self._model._held_out(X, y, lenient=False)
        )

    @property
    def longest_follow_up(self) -> float:
        """The last time at risk in training."""
        return self._model._longest_follow_up

    def expected(self) -> Array:
        """Each row's expected events in its own time at risk."""
        return self._model._row_expectations(self._encoded, self.flat)

    def possible_counts(self) -> Array:
        """As `expected`, but never 0 for a subject with events, so that a deviance is finite."""
        return self._model._scored_counts(self._encoded, self.flat)

    def mean_function(self, times: Array) -> Array:
        """Rows × times."""
        return self._model._mean(self._encoded, times)

    def predictions(self) -> Array:
        """Each row's events by the default horizon."""
        return self._model._predict(self._encoded, None)

    def d2(self, weight: Array) -> float:
        """The share of the model's own kind of deviance that it explains."""
        return self._model._d2(self._encoded, self.flat, weight)
