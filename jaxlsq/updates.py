"""Quasi-Newton updates as pure functions. Each result satisfies the secant equation B₊s = y."""

import jax.numpy as jnp
from jax import Array

from ._linalg import dot, matvec, outer, reciprocal

__all__ = ["dennis_gay_welsch"]


def dennis_gay_welsch(secant: Array, s: Array, y_sharp: Array, y: Array) -> Array:
    """Update an estimate S of Σrᵢ∇²rᵢ, so that S₊s = y♯ (Dennis, Gay and Welsch, 1981).

    S is first shrunk by min(1, |sᵀy♯| / |sᵀSs|), so that it fades as the residual does. The result
    is symmetric, and need not be definite. If yᵀs ≤ 0, S is only shrunk.

    Args:
        secant: S.
        s: The step.
        y_sharp: (J₊ − J)ᵀr₊, or another estimate of Σrᵢ∇²rᵢ·s.
        y: The change of the gradient.
    """
    image = matvec(secant, s)
    size = jnp.minimum(1, jnp.abs(dot(s, y_sharp) * reciprocal(dot(s, image))))
    miss = y_sharp - size * image
    direction = y * reciprocal(jnp.maximum(dot(y, s), 0))
    half = miss - dot(miss, s) / 2 * direction
    return size * secant + (outer(half, direction) + outer(direction, half))
