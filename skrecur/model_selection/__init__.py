"""Cross-validation that keeps each subject on one side, and pools the held-out subjects."""

from skrecur.model_selection._evaluation import cross_evaluate
from skrecur.model_selection._folds import SubjectKFold

__all__ = ["SubjectKFold", "cross_evaluate"]
