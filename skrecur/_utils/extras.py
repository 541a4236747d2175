"""Import optional dependencies, or say how to install them."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import a module that an extra provides."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}. Install it with `pip install {module}`, or run "
            f'`pip install ".[{extra}]"` in a clone of skrecur.'
        ) from error
