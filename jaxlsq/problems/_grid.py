"""Index vectors and stencils that the problems of variable size share."""

import jax.numpy as jnp
from jax import Array


def indices(x: Array) -> Array:
    """The vector 1, …, n in the dtype of x."""
    return jnp.arange(1, x.size + 1, dtype=x.dtype)


def neighbours(x: Array) -> tuple[Array, Array]:
    """The vectors of xᵢ₋₁ and of xᵢ₊₁, where x₀ = xₙ₊₁ = 0."""
    padded = jnp.pad(x, 1)
    return padded[:-2], padded[2:]


def second_difference(x: Array) -> Array:
    """The vector of 2xᵢ - xᵢ₋₁ - xᵢ₊₁, where x₀ = xₙ₊₁ = 0."""
    left, right = neighbours(x)
    return 2 * x - left - right
