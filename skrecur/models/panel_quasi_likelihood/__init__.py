"""Quasi-likelihood for counts between visits (Juarez-Colunga 2011, chapters 2–3)."""

from skrecur.models.panel_quasi_likelihood._estimator import PanelQuasiLikelihood

__all__ = ["PanelQuasiLikelihood"]
