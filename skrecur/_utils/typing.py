"""Type aliases shared by the package."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A pandas or Polars frame. Polars is not a dependency, so it cannot be named here.
Frame: TypeAlias = Any
# A frame, an array or a sparse matrix of covariates.
Covariates: TypeAlias = Any
Columns: TypeAlias = Hashable | Sequence[Hashable]
