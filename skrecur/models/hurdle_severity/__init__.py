"""The joint model of diary counts and severities (Juarez-Colunga 2011, chapter 4)."""

from skrecur.models.hurdle_severity._estimator import HurdleSeverityModel

__all__ = ["HurdleSeverityModel"]
