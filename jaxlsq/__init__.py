"""Nonlinear least squares for JAX: fast under `vmap`, differentiable, honest about success."""

from . import methods, problems, updates
from ._api import least_squares, minimize, root
from ._result import Record, Result
from ._rowwise import rowwise
from ._status import Status

__version__ = "0.1.0"

__all__ = [
    "Record",
    "Result",
    "Status",
    "least_squares",
    "methods",
    "minimize",
    "problems",
    "root",
    "rowwise",
    "updates",
]
