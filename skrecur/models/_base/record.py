"""What a fit records of itself: the counts of its data, its warnings and whether it converged."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from skrecur import _migration
from skrecur._utils.notes import Note, listening, warn
from skrecur.events._describe import Tally


class Recorded(BaseEstimator):
    """An estimator that keeps such a record, and can be one from an earlier release."""

    _tally: Tally
    _notes: list[Note]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_migration.upgraded(state))

    @contextmanager
    def _noting(self) -> Iterator[None]:
        """Keep a fit's warnings on the estimator, and then give them."""
        try:
            with listening() as self._notes:
                yield
        finally:
            for note in self._notes:
                warn(*note)

    def _kept(self, name: str) -> Any:
        """A part of the fit that a pickle from an earlier release may lack."""
        check_is_fitted(self)
        return _migration.kept(self, name)

    @property
    def notes_(self) -> list[str]:
        """The warnings that the fit gave, whatever filter or thread it ran under."""
        return [note.text for note in self._kept("_notes")]

    @property
    def converged_(self) -> bool:
        """Whether the fit settled on finite coefficients."""
        return not any(note.category is ConvergenceWarning for note in self._kept("_notes"))

    @property
    def counts_(self) -> pd.DataFrame:
        """The training data as `skrecur.events.describe` counts them, by arm if `X` has one."""
        return self._kept("_tally").table()

    @property
    def n_subjects_(self) -> int:
        """The subjects in training, without those of weight 0."""
        return int(self._kept("_tally").total("subjects"))

    @property
    def n_events_(self) -> int:
        """Their events."""
        return int(self._kept("_tally").total("events"))

    @property
    def n_deaths_(self) -> int:
        """Their terminal events."""
        return int(self._kept("_tally").total("terminal_events"))

    @property
    def time_at_risk_(self) -> float:
        """Their time at risk."""
        return float(self._kept("_tally").total("time_at_risk"))
