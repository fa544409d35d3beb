"""The record that describes a test problem, and the check on its sizes."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from jax import Array


@dataclass(frozen=True, eq=False)
class Problem:
    """A least-squares problem: minimise the cost ½‖fun(x, *args)‖².

    Attributes:
        name: The problem's short name.
        fun: Maps a flat vector of n parameters, and `args`, to a flat vector of m residuals.
            Cast `x0` and `args` to float32 and it computes in float32.
        x0: The standard start, in float64.
        args: The problem's data, in float64. For a fit to measurements it is ``(t, y)``.
        minima: The published minimum costs (half the sum of squares), best first, with local
            minima and those at infinity. Empty if none is published for this size.
    """

    name: str
    fun: Callable[..., Array]
    x0: np.ndarray
    args: tuple[np.ndarray, ...] = ()
    minima: tuple[float, ...] = ()


def check_size(
    problem: str, label: str, size: int, least: int = 1, most: int | None = None, step: int = 1
) -> None:
    """Raise ValueError unless `size` is an integer in [least, most] and a multiple of `step`."""
    is_integer = isinstance(size, Integral) and not isinstance(size, bool)
    if is_integer and size >= least and (most is None or size <= most) and size % step == 0:
        return
    if least == most:
        remedy = f"{label}={least}, or leave {label} out"
    else:
        kind = "an integer" if step == 1 else f"a multiple of {step}"
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        remedy = f"{kind} {span}"
    raise ValueError(f"Problem {problem!r} cannot have {label}={size!r}: pass {remedy}.")
