"""Nonlinear least squares for JAX: fast under `vmap`, differentiable, honest about success."""

import importlib
from types import ModuleType

from . import methods, problems, updates
from ._api import least_squares, minimize, root
from ._covariance import covariance
from ._curve_fit import curve_fit
from ._multistart import MultistartResult, multistart
from ._report import report
from ._result import Record, Result
from ._rowwise import rowwise
from ._starts import sample_starts
from ._status import Status

__version__ = "0.1.0"

__all__ = [
    "MultistartResult",
    "Record",
    "Result",
    "Status",
    "covariance",
    "curve_fit",
    "least_squares",
    "methods",
    "minimize",
    "multistart",
    "problems",
    "report",
    "root",
    "rowwise",
    "sample_starts",
    "updates",
]


def __getattr__(name: str) -> ModuleType:
    # These load on first use, so that importing the package stays quick.
    if name in ("optax", "plot"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
