"""Residuals of Moré-Garbow-Hillstrom problems 20 to 35, which take their n from x."""

import math

import jax.numpy as jnp
from jax import Array, lax

from ._grid import indices, neighbours, second_difference

_ROOT_PENALTY = math.sqrt(1e-5)


def watson(x: Array) -> Array:
    # x holds the coefficients of a polynomial p that should satisfy p' = p² + 1 on [0, 1].
    t = jnp.arange(1, 30, dtype=x.dtype) / 29
    powers = jnp.vander(t, x.size, increasing=True)
    value = powers @ x
    slope = powers[:, :-1] @ (indices(x[1:]) * x[1:])
    return jnp.concatenate([slope - value**2 - 1, jnp.stack([x[0], x[1] - x[0] ** 2 - 1])])


def rosenbrock(x: Array) -> Array:
    a, b = x.reshape(-1, 2).T
    return jnp.stack([10 * (b - a**2), 1 - a], axis=1).ravel()


def powell_singular(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    block = [a + 10 * b, math.sqrt(5) * (c - d), (b - 2 * c) ** 2, math.sqrt(10) * (a - d) ** 2]
    return jnp.stack(block, axis=1).ravel()


def penalty_1(x: Array) -> Array:
    return jnp.append(_ROOT_PENALTY * (x - 1), jnp.sum(x**2) - 0.25)


def penalty_2(x: Array) -> Array:
    i = indices(x)
    growth, target = jnp.exp(x / 10), jnp.exp(i / 10)
    pairs = _ROOT_PENALTY * (growth[1:] + growth[:-1] - target[1:] - target[:-1])
    singles = _ROOT_PENALTY * (growth[1:] - math.exp(-0.1))
    constraint = jnp.sum(i[::-1] * x**2) - 1
    return jnp.concatenate([x[:1] - 0.2, pairs, singles, constraint[None]])


def variably_dimensioned(x: Array) -> Array:
    total = jnp.sum(indices(x) * (x - 1))
    return jnp.concatenate([x - 1, jnp.stack([total, total**2])])


def trigonometric(x: Array) -> Array:
    return x.size - jnp.sum(jnp.cos(x)) + indices(x) * (1 - jnp.cos(x)) - jnp.sin(x)


def brown_almost_linear(x: Array) -> Array:
    return jnp.append(x[:-1] + jnp.sum(x) - (x.size + 1), jnp.prod(x) - 1)


def discrete_boundary_value(x: Array) -> Array:
    h = 1 / (x.size + 1)
    return second_difference(x) + h**2 * (x + h * indices(x) + 1) ** 3 / 2


def discrete_integral_equation(x: Array) -> Array:
    h = 1 / (x.size + 1)
    t = h * indices(x)
    cubes = (x + t + 1) ** 3
    sum_up_to_i = jnp.cumsum(t * cubes)
    _, sum_after_i = neighbours(lax.cumsum((1 - t) * cubes, reverse=True))
    return x + h * ((1 - t) * sum_up_to_i + t * sum_after_i) / 2


def broyden_tridiagonal(x: Array) -> Array:
    left, right = neighbours(x)
    return (3 - 2 * x) * x - left - 2 * right + 1


def broyden_banded(x: Array) -> Array:
    # Row i is coupled to the five parameters before it and the one after it.
    terms = jnp.pad(x * (1 + x), (5, 1))
    band = sum(terms[offset : offset + x.size] for offset in (0, 1, 2, 3, 4, 6))
    return x * (2 + 5 * x**2) + 1 - band


def linear_full_rank(x: Array, rows: Array) -> Array:
    """`rows` is 1, …, m, here and below."""
    return jnp.pad(x, (0, rows.size - x.size)) - 2 * jnp.sum(x) / rows.size - 1


def linear_rank_1(x: Array, rows: Array) -> Array:
    return rows * jnp.sum(indices(x) * x) - 1


def linear_rank_1_zero_border(x: Array, rows: Array) -> Array:
    return jnp.pad(rows[:-2], 1) * jnp.sum((indices(x) * x)[1:-1]) - 1


def chebyquad(x: Array, rows: Array) -> Array:
    # The recurrence holds outside [0, 1] too, where cos(i·arccos z) does not.
    z = 2 * x - 1

    def next_degree(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        previous, current = pair
        return (current, 2 * z * current - previous), jnp.mean(current)

    _, means = lax.scan(next_degree, (jnp.ones_like(z), z), length=rows.size)
    # The shifted Chebyshev polynomial of degree i integrates to 1/(1 - i²) if i is even, else 0.
    return means.at[1::2].add(1 / (rows[1::2] ** 2 - 1))
