"""A fit's equations on other spans of time: what the planning of visits needs of the model."""

import numpy as np

from skrecur._utils.typing import Array
from skrecur.events._spans import Spans
from skrecur.models._base.sample import Sample
from skrecur.models.panel_quasi_likelihood._equations import PanelState
from skrecur.models.panel_quasi_likelihood._estimator import PanelQuasiLikelihood
from skrecur.models.panel_quasi_likelihood._setup import panel_problem


class FittedPanels:
    """The parameters of a fitted model, with its `segments` and the `encoder` of its columns."""

    def __init__(self, model: PanelQuasiLikelihood) -> None:
        self.segments, self.encoder = model._segments, model._encoder
        self._fit, self._scaling = model._panels, model._scaling

    @property
    def all_estimable(self) -> bool:
        """Whether no term was dropped."""
        return bool(self._fit.kept.all())

    def state(self, sample: Sample, coded: Array, spans: Spans, exact: bool) -> PanelState:
        """The equations for spans without events, given the sample's coded covariates."""
        fit, design, counts = self._fit, self._scaling.apply(coded), np.zeros(len(spans.row))
        problem = panel_problem(
            sample.flat,
            spans,
            sample.cells(),
            design,
            self.segments,
            fit.problem.baseline,
            exact,
            counts,
        )
        return problem.at(fit.value, fit.dispersion)
