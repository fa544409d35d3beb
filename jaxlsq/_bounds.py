"""Box constraints."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._pytrees import Layout, from_column, is_array, is_flat_sequence, is_number, is_parameter


class Box(NamedTuple):
    """Lower and upper bounds on a vector."""

    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def inside(self, x: Array) -> Array:
        """x, moved off a bound by a rounding error, where a model's slope may be infinite."""
        eps = float(jnp.finfo(x.dtype).eps)
        lower, upper, point = lax.stop_gradient((self.lower, self.upper, x))
        margin = jnp.minimum(jnp.maximum(eps * jnp.abs(point), eps**3), (upper - lower) / 2)
        return x + jnp.where(point <= lower, margin, jnp.where(point >= upper, -margin, 0))

    def holds(self, x: Array, grad: Array) -> Array:
        """Which parameters are fixed, or pressed against a bound."""
        pressed = ((x <= self.lower) & (grad > 0)) | ((x >= self.upper) & (grad < 0))
        return pressed | (self.lower == self.upper)

    def active_mask(self, x: Array) -> Array:
        return jnp.where(x <= self.lower, -1, jnp.where(x >= self.upper, 1, 0)).astype(jnp.int32)

    def is_valid(self) -> Array:
        return jnp.all((self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf))


def read_bounds(bounds: Any, x0: Any) -> Box | None:
    """The user's bounds as vectors, or None if they are known to bound nothing."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        bounds = (np.squeeze(bounds.lb), np.squeeze(bounds.ub))
    if not isinstance(bounds, (tuple, list, np.ndarray, jax.Array)) or len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (lower, upper), each a number or a pytree prefix of x0."
        )
    lower = _as_vector(bounds[0], x0, -np.inf, "lower")
    upper = _as_vector(bounds[1], x0, np.inf, "upper")
    if isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray):
        wrong = ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
        if wrong.any():
            j = int(np.argmax(wrong))
            raise ValueError(
                f"bounds: parameter {j} has lower bound {lower[j]} and upper bound {upper[j]}. "
                "Each lower bound must be at most its upper bound; use ±inf for no bound."
            )
        if np.isinf(lower).all() and np.isinf(upper).all():
            return None
    if any(leaf.dtype.kind == "c" for leaf in Layout.of(x0).leaves):
        raise ValueError("bounds need a real x0. Pass its real and imaginary parts separately.")
    return Box(lower, upper)


def _as_vector(bound: Any, x0: Any, default: float, side: str) -> Any:
    """One side, spread over the parameters. It stays in NumPy unless it is traced."""

    def is_value(node: Any) -> bool:
        return node is None or is_flat_sequence(node)

    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(bound))
    xp: Any = jnp if traced else np
    dtype = Layout.of(x0).dtype
    parts = []

    def spread(value: Any, subtree: Any) -> None:
        value = default if value is None else from_column(value)
        leaves = [leaf for leaf in jax.tree.leaves(subtree) if is_parameter(leaf)]
        if isinstance(value, (list, tuple)) and isinstance(subtree, (list, tuple)):
            jax.tree.map(spread, list(value), list(subtree), is_leaf=lambda node: node is None)
            return
        for leaf in leaves:
            if not (is_number(value) or is_array(value) or isinstance(value, (list, tuple))):
                raise ValueError(f"{value!r} is not a number")
            parts.append(xp.broadcast_to(xp.asarray(value, dtype), leaf.shape).ravel())

    try:
        if is_array(x0):
            spread(bound, x0)
        else:
            jax.tree.map(spread, bound, x0, is_leaf=is_value)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"bounds: the {side} bound does not fit x0 ({error}). Give a number, or a pytree "
            "prefix of x0 whose leaves broadcast to the shapes of its leaves."
        ) from None
    return xp.concatenate(parts)
