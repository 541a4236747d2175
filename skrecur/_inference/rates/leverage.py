"""Leave-one-out for proportional rates, as for a Poisson regression with an intercept per stratum.

That ignores how the mean covariates of the risk set drift with time. In return it needs only each
row's expected events, and gives the same however rows are cut.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from skrecur._inference.linear import inverse, scale_rows
from skrecur._inference.sandwich import Clusters
from skrecur._inference.support import Support
from skrecur._utils.typing import Array


class RateLeverage:
    """A *cell* is the part of a cluster in one stratum. `expected` and `residual` are weighted."""

    def __init__(
        self,
        design: Array,
        weight: Array,
        stratum: Array,
        clusters: Clusters,
        expected: Array,
        residual: Array,
        penalty: float,
    ) -> None:
        self._weight, self._stratum, self._clusters = weight, stratum, clusters
        self._expected, self._residual = expected, residual
        strata = Clusters(stratum, int(stratum.max()) + 1)
        totals = np.maximum(strata.total(expected), 1e-300)
        self._centres = strata.total(design, expected) / totals[:, None]
        self._centred = design - (self._centres[stratum] if strata.size > 1 else self._centres)
        self._cells = clusters
        if strata.size > 1:
            codes, distinct = pd.factorize(clusters.of_row * strata.size + stratum)
            self._cells = Clusters(codes, len(distinct))
        cell = self._cells.of_row
        self._mass = self._cells.total(expected)[cell]
        self._offset = self._centred
        if self._cells.size < len(cell):
            sums = self._cells.total(self._centred, expected)[cell]
            self._offset = scale_rows(1 / np.maximum(self._mass, 1e-300), sums)
        # A cell that is its whole stratum has no offset, so its share changes nothing.
        share = self._mass / totals[stratum]
        self._share = np.where(share < 1 - 1e-9, share, 0.0)
        self._pieces = scale_rows(np.sqrt(expected), self._centred)
        self._information = self._pieces.T @ self._pieces + penalty * np.eye(design.shape[1])

    @cached_property
    def support(self) -> Support:
        """For the coefficients. Without a cell, its stratum's centre moves away from it."""
        stretch = np.sqrt(self._expected) * (1 / np.sqrt(1 - self._share) - 1)
        pieces = self._pieces + scale_rows(stretch, self._offset)
        return Support(pieces, self._weight, self._clusters, self._information)

    def leave_one_out(self, influences: Array) -> Array:
        """How far the coefficients move without each cluster."""
        pull = self._clusters.total(self._offset, self._residual * self._share / (1 - self._share))
        return self.support.leave_one_out(influences + pull @ inverse(self._information))

    def baseline_factors(self) -> Array:
        """For each row, how much further the baseline moves than its influence says."""
        own = self._mass * ((self._offset @ inverse(self._information)) * self._offset).sum(axis=1)
        return 1 / np.maximum(1 - self._share - own, 1e-3)

    def mean_degrees(self, design: Array, stratum: Array) -> Array:
        """The degrees of freedom for the log mean of rows with these covariates."""
        degrees = np.ones(len(design))
        for own in np.unique(stratum[stratum >= 0]):
            level = np.sqrt(self._expected) * (self._stratum == own)
            support = Support(np.column_stack([level, self._pieces]), self._weight, self._clusters)
            rows = stratum == own
            contrasts = np.column_stack([np.ones(rows.sum()), design[rows] - self._centres[own]])
            degrees[rows] = support.each(contrasts).degrees
        return degrees
