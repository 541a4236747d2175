"""Build the bridge for a naive fit, from a description of the error."""

import numpy as np
import pandas as pd

from skrecur._inference.linear import independent_columns, solve
from skrecur._inference.sandwich import Clusters
from skrecur._utils import grouped
from skrecur._utils.messages import listing, refuse
from skrecur._utils.notes import warn
from skrecur._utils.typing import Array
from skrecur.models._base.encoding import name_rows
from skrecur.models._base.sample import Sample
from skrecur.models._base.step_baseline import Encoded
from skrecur.models.andersen_gill import AndersenGillRate
from skrecur.models.naive_bridge._bridge import Bridge
from skrecur.models.naive_bridge._calibration import AdditiveError, Calibration, Measured, Validated
from skrecur.models.naive_bridge._error_description import (
    ErrorDescription,
    categorical_error,
    numbers,
)
from skrecur.models.panel_quasi_likelihood import PanelQuasiLikelihood

_WEAK = 0.25


class TooMuchError(ValueError):
    """The error leaves no variance for the true values."""


class Calibrator:
    """The measured covariates of a naive fit, ready for any description of their error.

    The wrapped model says which column of its design each parameter multiplies (-1 for an
    intercept, -2 for none), and gives the estimable columns, followed by its strata.
    """

    def __init__(
        self, naive: AndersenGillRate | PanelQuasiLikelihood, sample: Sample, independent: bool
    ) -> None:
        self.naive, self._independent = naive, independent
        flat, source = sample.flat, naive._parameter_columns()
        self.columns = np.unique(source[source >= 0])
        if isinstance(naive, AndersenGillRate):
            problem = naive._rates.problem
            values = naive._calibration_columns(Encoded(problem.design, problem.stratum))
        else:
            values = naive._calibration_columns(naive._design(sample.frame, name_rows, False))
        self._loading = np.zeros((len(source), values.shape[1] + 1))
        self._loading[:, : len(self.columns)] = source[:, None] == self.columns
        self._loading[:, -1] = source == -1
        self._subject, self._labels = flat.subject, flat.labels
        # Each subject counts once, however its time at risk is divided between rows.
        share = sample.weight
        if len(flat.labels) < len(flat):
            share = (
                share * flat.exposure * (flat.copies / flat.by_subject(flat.exposure))[flat.subject]
            )
        self.measured = Measured(values, share / share.sum(), sample.clusters)

    def bridge(self, error: ErrorDescription, frame: pd.DataFrame | None = None) -> Bridge:
        """Check the description against the data. `frame` holds replicates or true values."""
        noisy = np.array([self._position(name) for name in error.noisy])
        used = np.sort(noisy) if self._independent else np.arange(self.measured.values.shape[1])
        if error.true_columns or error.outside:
            calibration: Calibration = self._validated(error, frame, noisy, used)
        else:
            calibration = AdditiveError(
                self.measured, noisy, used, *self._error(error, frame, noisy)
            )
        own = calibration.slope[noisy]
        if isinstance(calibration, AdditiveError) and np.linalg.eigvals(own).real.min() < 1e-8:
            raise TooMuchError(
                f"The error variance of {listing(error.noisy)} is as large as the observed "
                "variance that the other columns leave, so the true values would not vary. Check "
                "that it is a variance, in the units that reach this estimator; after a scaler, "
                "give reliability= instead."
            )
        explained = own.T @ calibration.spread @ own
        weakest = np.linalg.eigvals(solve(explained + calibration.residual, explained)).real.min()
        if weakest < _WEAK:
            warn(
                f"The reliability of {listing(error.noisy)} is weak: {weakest:.2f}, given the "
                "other columns. The correction is large and unstable, and its interval is rough."
            )
        return Bridge(self.naive._solved, self._loading, calibration)

    def _position(self, name: str) -> int:
        """Where a noisy column stands among the calibration's, once it is seen to be fit for it."""
        encoder = self.naive._encoder
        if encoder.groups.get(name) != [name]:
            raise categorical_error(name)
        found = np.flatnonzero(self.columns == encoder.terms.index(name))
        if not len(found) or self._loading[:, found].sum() > 1:
            raise ValueError(
                f"Column {name!r} was dropped, or has an effect per segment. A noisy column needs "
                "one coefficient of its own."
            )
        values, size = self.measured.values[:, found[0]].copy(), len(self._labels)
        if ((values == values.min()) | (values == values.max())).all():
            raise categorical_error(name)
        if size < len(values):
            low, high = (
                f(self._subject, values, size) for f in (grouped.smallest, grouped.largest)
            )
            refuse(
                self._labels[high > low],
                f"The noisy column {name!r} changes within a subject",
                "The correction is for a covariate measured at entry. Use the first value, and "
                "give later measurements of the same true value as replicates.",
            )
        return int(found[0])

    def _error(
        self, error: ErrorDescription, frame: pd.DataFrame | None, noisy: Array
    ) -> tuple[Array, Array | None]:
        """The covariance of the errors, and the rows' influence on it if it is estimated."""
        scale, share = self.naive._scaling.scale[self.columns[noisy]], self.measured.share
        if error.covariance is not None:
            return error.covariance / np.outer(scale, scale), None
        if error.reliability is not None:
            squares = (
                self.measured.moments(np.sort(noisy))[1][:, np.argsort(np.argsort(noisy))] ** 2
            )
            squares *= 1 - error.reliability
            degrees = np.ones_like(squares)
        else:
            assert frame is not None
            parts = [_within_squares(numbers(frame, positions)) for positions in error.repeats]
            squares, degrees = np.stack(parts, axis=-1)
            squares /= scale**2 * error.averaged
            if not (degrees.sum(axis=0) >= 2).all():
                raise ValueError("Too few subjects have two replicates to show the error's size.")
        total = share @ degrees
        variance = share @ squares / total
        return np.diag(variance), share[:, None] * (squares - degrees * variance) / total

    def _validated(
        self, error: ErrorDescription, frame: pd.DataFrame | None, noisy: Array, used: Array
    ) -> Validated:
        measured, naive, skipped = self.measured, self.naive, 0
        if error.outside:
            covariates, true = error.outside
            values = naive._calibration_columns(naive._prepare(covariates))
            skipped, each = measured.clusters.size, Clusters(np.arange(len(true)), len(true))
            measured = Measured(values, np.ones(len(true)), each)
        else:
            assert frame is not None
            true = numbers(frame, error.true_columns)
        known = np.asarray(np.isfinite(true).all(axis=1))
        if (partly := ~known & ~np.isnan(true).all(axis=1)).any():
            raise ValueError(
                f"Only some true values are given in {name_rows(partly)}. Give all or none."
            )
        share = measured.share * known
        measured = Measured(measured.values, share / (share.sum() or 1.0), measured.clusters)
        if (
            known.sum() < len(used) + 3
            or not independent_columns(measured.moments(used)[2], np.ones(len(used))).all()
        ):
            raise ValueError(
                f"The {known.sum()} validated subjects are too few, or too alike, to regress the "
                "true values on the measured columns. Validate more, or use "
                "error_model='independent'."
            )
        scaling = naive._scaling.take(self.columns[noisy])
        return Validated(measured, noisy, used, np.nan_to_num(scaling.apply(true)), skipped)


def _within_squares(values: Array) -> Array:
    """Each row's sum of squares about its own mean, and its degrees of freedom."""
    squares = np.nansum((values - np.nanmean(values, axis=1, keepdims=True)) ** 2, axis=1)
    return np.array([squares, (~np.isnan(values)).sum(axis=1) - 1])
