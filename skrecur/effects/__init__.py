"""The answers that a report needs: adjusted means by arm, and the effect within subgroups."""

from skrecur.effects._adjusted_means import adjusted_means
from skrecur.effects._subgroups import subgroups

__all__ = ["adjusted_means", "subgroups"]
