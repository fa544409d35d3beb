"""Square systems with a symmetric Jacobian. Each takes O(n) time and memory to evaluate."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._grid import second_difference
from ._problem import Problem, check_size


def boundary_value(n: int) -> Problem:
    """Problem 1 of Zou and Zhang: Fᵢ = 2xᵢ - xᵢ₋₁ - xᵢ₊₁ + (sin xᵢ - 1)/(n + 1)².

    The start is all ones. The paper also runs -1 and 10 times that.
    """
    check_size("boundary_value", "n", n)
    return Problem("boundary_value", _boundary_value, np.ones(n), minima=(0.0,))


def _boundary_value(x: Array) -> Array:
    return second_difference(x) + (jnp.sin(x) - 1) / float(x.size + 1) ** 2


def engval(n: int) -> Problem:
    """Problem 2 of Zou and Zhang: the gradient of ¼Σ((xᵢ² + xᵢ₊₁²)² - 4xᵢ), summed over i < n.

    The start is all ones. The paper also runs -1 and 10 times that.
    """
    check_size("engval", "n", n, least=2)
    return Problem("engval", _engval, np.ones(n), minima=(0.0,))


def _engval(x: Array) -> Array:
    pairs = x[:-1] ** 2 + x[1:] ** 2
    return jnp.pad(x[:-1] * pairs - 1, (0, 1)) + jnp.pad(x[1:] * pairs, (1, 0))


def no_root(n: int) -> Problem:
    """A system that has no root: Fᵢ = xᵢ² + 1 + (2xᵢ - xᵢ₋₁ - xᵢ₊₁)/4, from all ones."""
    check_size("no_root", "n", n)
    return Problem("no_root", _no_root, np.ones(n))


def _no_root(x: Array) -> Array:
    return x**2 + 1 + second_difference(x) / 4
