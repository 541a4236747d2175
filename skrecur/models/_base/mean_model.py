"""What every estimator shares: checking input, predicting and scoring."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skrecur import _migration
from skrecur._utils.messages import check_choice
from skrecur._utils.notes import Note, noting, warn
from skrecur._utils.typing import Array, Covariates
from skrecur.events._array import Histories, check_event_array
from skrecur.events._describe import Tally
from skrecur.events._matching import check_order, check_weights
from skrecur.events._times import check_times
from skrecur.models._base.coding import ModelRows
from skrecur.models._base.coefficients import VARIANCES
from skrecur.models._base.encoding import name_rows, read_covariates
from skrecur.models._base.few_subjects import usable_variance
from skrecur.models._base.fit import Fit, RegressionFit
from skrecur.models._base.held_out_checks import warn_of_unfair_score
from skrecur.models._base.mean_function import MeanWithErrors, band
from skrecur.models._base.outcome import Observed
from skrecur.models._base.sample import Sample, check_same_length

FitType = TypeVar("FitType", bound=Fit, covariant=True)
Model = TypeVar("Model", bound="MeanModel[Fit]")


class MeanModel(RegressorMixin, BaseEstimator, ABC, Generic[FitType]):
    """An estimator of the mean number of events over time.

    A subclass holds its options, of which `horizon` is one, and has the one method `_fit`.
    """

    horizon: float | None
    _result: FitType

    @abstractmethod
    def _fit(self, sample: Sample) -> FitType:
        """Check the options, and fit. Set any public fitted attributes that only this model has."""

    def fit(
        self,
        X: Covariates,
        y: Array,
        sample_weight: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame, array-like, sparse matrix or None
            Covariates, row for row with `y`. Text and categorical columns are dummy-coded
            against their first level.
        y : numpy.ndarray
            An event array from `skrecur.events`.
        sample_weight : array-like, optional
            Sampling weights. A row of weight 0 is left out. Here and in `cluster`, a Series that
            is indexed by subject is matched by label.
        cluster : array-like, optional
            The independent unit of each row, such as its centre; by default its subject.

        Returns
        -------
        self
        """
        with noting() as notes:
            frame = read_covariates(self, _or_no_columns(X, y), reset=True)
            fit_sample(self, Sample.of(frame, Histories.of(y), sample_weight, cluster, X), notes)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_result")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(_migration.upgraded(type(self), state))

    def predict(self, X: Covariates, horizon: float | None = None) -> Array:
        """Predict the number of events in ``(0, horizon]``.

        When death ends follow-up, `GhoshLinRegression`, `JointFrailty` and
        ``MeanCumulativeFunction("ghosh-lin")`` give the events that subjects really have. The other
        estimators add up the rate among those still alive, which gives more.

        Parameters
        ----------
        X : DataFrame or array-like
            Covariates. Each row is taken to hold from time 0 to the horizon.
        horizon : float, optional
            By default the estimator's `horizon`, or else the longest follow-up in training.

        Returns
        -------
        numpy.ndarray of shape (n_rows,)
        """
        return predict_rows(self, read_rows(self, X), horizon)

    def predict_mean_function(
        self,
        X: Covariates,
        times: ArrayLike,
        *,
        return_interval: bool = False,
        level: float = 0.95,
        variance: str = "robust",
    ) -> Array | tuple[Array, Array, Array]:
        """Predict the number of events up to each of several times.

        Parameters
        ----------
        X : DataFrame or array-like
            Covariates. Each row is taken to hold from time 0 on.
        times : array-like
            Where to read the mean function.
        return_interval : bool, default=False
            Whether to add pointwise confidence intervals for the mean. They are symmetric on
            the log scale.
        level : float, default=0.95
            Their confidence level.
        variance : {"robust", "naive", "small-sample"}, default="robust"
            The sandwich; the variance that the working model implies; or the variance from
            leaving out one cluster at a time, with Student's t. A fit to one subject has only the
            naive variance, which is then used in any case, with a warning.

        Returns
        -------
        mean : numpy.ndarray of shape (n_rows, n_times)
        lower, upper : numpy.ndarray of shape (n_rows, n_times)
            Only if `return_interval` is true.
        """
        return predict_curves(self, read_rows(self, X), times, return_interval, level, variance)

    def expected_counts(self, X: Covariates, y: Array) -> Array:
        """Predict each row's number of events in its own time at risk.

        Parameters
        ----------
        X : DataFrame or array-like
            Covariates.
        y : numpy.ndarray
            The event array that says when each row was at risk.

        Returns
        -------
        numpy.ndarray of shape (n_rows,)
            Comparable with ``y["count"]``.
        """
        return fit_of(self).expected_counts(read_histories(self, X, y))

    def score(self, X: Covariates, y: Array, sample_weight: ArrayLike | None = None) -> float:
        """Give D², the share of the Poisson deviance of subjects' counts that is explained.

        Each count is over the subject's own time at risk. One constant rate for the scored
        data gives 0, and a perfect prediction gives 1.

        Parameters
        ----------
        X : DataFrame or array-like
            Covariates.
        y : numpy.ndarray
            The event array.
        sample_weight : array-like, optional
            Sampling weights.

        Returns
        -------
        float
        """
        observed = read_histories(self, X, y, scoring=True)
        weight = check_weights(sample_weight, observed.histories, X)
        return observed.family(observed.histories, weight).d2(fit_of(self).scored_counts(observed))

    @property
    def notes_(self) -> list[str]:
        """The warnings that the fit gave, whatever filter or thread it ran under."""
        return [note.text for note in _migration.kept(self, fit_of(self).notes)]

    @property
    def converged_(self) -> bool:
        """Whether the fit settled on finite coefficients."""
        notes = _migration.kept(self, fit_of(self).notes)
        return not any(note.category is ConvergenceWarning for note in notes)

    @property
    def counts_(self) -> pd.DataFrame:
        """The training data as `skrecur.events.describe` counts them, by arm if `X` has one."""
        return _tally(self).table()

    @property
    def n_subjects_(self) -> int:
        """The subjects in training, without those of weight 0."""
        return int(_tally(self).total("subjects"))

    @property
    def n_events_(self) -> int:
        """Their events."""
        return int(_tally(self).total("events"))

    @property
    def n_deaths_(self) -> int:
        """Their terminal events."""
        return int(_tally(self).total("terminal_events"))

    @property
    def time_at_risk_(self) -> float:
        """Their time at risk."""
        return float(_tally(self).total("time_at_risk"))


def fit_of(model: MeanModel[FitType]) -> FitType:
    """The fit of an estimator, which must be fitted."""
    if not model.__sklearn_is_fitted__():
        check_is_fitted(model)
    return model._result


def fit_histories(
    model: Model,
    X: pd.DataFrame,
    flat: Histories,
    sample_weight: Array | None = None,
    cluster: Array | None = None,
) -> Model:
    """As ``fit``, for histories that were made here and so need not be packed into `y` first."""
    with noting() as notes:
        frame = read_covariates(model, X, reset=True)
        fit_sample(model, Sample.of(frame, flat, sample_weight, cluster, X), notes)
    return model


def fit_sample(model: MeanModel[FitType], sample: Sample, notes: list[Note]) -> FitType:
    """Fit an estimator to checked data. `notes` is the list that is collecting its warnings."""
    return fit_by(model, lambda: model._fit(sample), notes)


def fit_by(model: MeanModel[FitType], fitting: Callable[[], FitType], notes: list[Note]) -> FitType:
    """Give an estimator the fit that a function makes."""
    # Nothing of an earlier fit may outlast this one, even if it fails.
    for name in [*vars(model)]:
        if name == "_result" or (name.endswith("_") and not name.endswith("_in_")):
            delattr(model, name)
    if model.horizon is not None:
        _check_horizon(model.horizon)
    fit = fitting()
    if isinstance(fit, RegressionFit):
        estimates = fit.coefficients.estimates
        block = estimates.covariates[:, None], estimates.covariates
        model.coef_ = estimates.value[estimates.covariates]
        model.covariance_ = estimates.covariance[block]
        model.naive_covariance_ = estimates.naive_covariance[block]
    model._result = replace(fit, notes=tuple(notes))
    return model._result


def read_rows(model: MeanModel[Fit], X: Covariates) -> ModelRows:
    """Check and code covariates to predict for."""
    fit = fit_of(model)
    if fit.record.rows.are_by_event:
        warn(
            "The fit is to rows that are split by event. A prediction is the cumulative hazard "
            "of the event with that number, and not a subject's count: exp(-prediction) is the "
            "chance of not having had it. For counts, fit the rows as they were."
        )
    frame = read_covariates(model, pd.DataFrame(index=[0]) if X is None else X, reset=False)
    return fit.coding.rows(frame, name_rows, False)


def read_histories(
    model: MeanModel[Fit], X: Covariates, y: Array, scoring: bool = False
) -> Observed:
    """Check and code covariates with their histories. In scoring, a new level only warns."""
    fit = fit_of(model)
    frame, flat = read_covariates(model, _or_no_columns(X, y), reset=False), Histories.of(y)
    check_same_length(frame, flat)
    check_order(X, flat)
    observed = fit.observe(frame, flat, scoring)
    if scoring:
        warn_of_unfair_score(fit.record.rows, observed.histories)
    return observed


def horizon_of(model: MeanModel[Fit], horizon: float | None) -> Array:
    """The horizon that `predict` uses, as an array of one time."""
    fit = fit_of(model)
    choices = horizon, model.horizon, fit.horizon, fit.record.longest_follow_up
    return _check_horizon(next(choice for choice in choices if choice is not None))


def predict_rows(model: MeanModel[Fit], rows: ModelRows, horizon: float | None) -> Array:
    """What `predict` gives for coded rows."""
    mean, time = fit_of(model).mean, horizon_of(model, horizon)
    # Nobody chose the default, and groups seldom end on the very same day.
    stated = horizon is not None or model.horizon is not None
    if stated or mean.end(rows).min(initial=np.inf) < 0.8 * time[0]:
        mean.warn_of_times(rows, time)
    return mean.curves(rows, time)[:, 0]


def predict_curves(
    model: MeanModel[Fit],
    rows: ModelRows,
    times: ArrayLike,
    return_interval: bool,
    level: float,
    variance: str,
) -> Array | tuple[Array, Array, Array]:
    """What `predict_mean_function` gives for coded rows."""
    mean, grid = fit_of(model).mean, check_times(times, "times")
    check_choice("variance", variance, VARIANCES)
    mean.warn_of_times(rows, grid)
    curves = mean.curves(rows, grid)
    if not return_interval:
        return curves
    if not isinstance(mean, MeanWithErrors):
        raise ValueError(
            f"{type(model).__name__} has no confidence intervals, since nothing is known of the "
            "errors of its predictions. Use AndersenGillRate, with a Formula for curves and "
            "interactions."
        )
    variance = usable_variance(fit_of(model), variance)
    return curves, *band(mean, rows, grid, curves, level, variance)[1:]


def _check_horizon(horizon: float) -> Array:
    if pd.api.types.is_list_like(horizon):
        raise ValueError("horizon must be one time. For several, use predict_mean_function.")
    return check_times(horizon, "horizon")


def _tally(model: MeanModel[Fit]) -> Tally:
    return _migration.kept(model, fit_of(model).record.tally)


def _or_no_columns(X: Covariates, y: Array) -> Covariates:
    return pd.DataFrame(index=range(len(check_event_array(y)))) if X is None else X
