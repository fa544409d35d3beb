"""The problems that Zhou and Chen (2010, section 3) add to the Moré-Garbow-Hillstrom set.

Their minima are printed to a few digits, or for draws that cannot be repeated, so `minima` is
empty except for `bod`.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._grid import indices
from ._problem import Problem, check_size

_SIGNOMIAL_TERMS = 8


def bod() -> Problem:
    """Biochemical oxygen demand y after t days, fitted by x₁(1 - exp(x₂t)).

    The measurements are from Bates and Watts (1988), as Zhou and Chen print them, and the start
    is the first of the paper's six. The paper rounds the minimum to 0.01; here it has six digits.
    """
    days = np.array([1.0, 2.0, 3.0, 4.0, 5.0, 7.0, 9.0, 11.0])
    demand = np.array([0.47, 0.74, 1.17, 1.42, 1.60, 1.84, 2.19, 2.17])
    return Problem("bod", _bod, np.array([1.0, 0.0]), (days, demand), (1.31218e-2,))


def _bod(x: Array, t: Array, y: Array) -> Array:
    return x[0] * (1 - jnp.exp(x[1] * t)) - y


def trigo(n: int, m: int, seed: int = 0) -> Problem:
    """A random trigonometric problem: rᵢ = (Σⱼ(aᵢⱼ sin xⱼ + bᵢⱼ cos xⱼ) - eᵢ)² - i.

    With m = n it is also the problem of Zhou (2013), who starts from all zeros and all ones.
    """
    check_size("trigo", "n", n)
    check_size("trigo", "m", m)
    rng = np.random.default_rng(seed)
    a, b = rng.integers(-10, 10, (2, m, n), endpoint=True).astype(np.float64)
    e = rng.uniform(0, 1, m)
    return Problem("trigo", _trigo, rng.uniform(-100, 0, n), (a, b, e))


def _trigo(x: Array, a: Array, b: Array, e: Array) -> Array:
    inner = a @ jnp.sin(x) + b @ jnp.cos(x) - e
    return inner**2 - indices(inner)


def signomial(n: int, m: int, seed: int = 0) -> Problem:
    """A random signomial problem: rᵢ = Σₖ cᵢₖ Πⱼ xⱼ^aᵢₖⱼ - eᵢ, with 8 terms and powers 0 to 3."""
    check_size("signomial", "n", n)
    check_size("signomial", "m", m)
    rng = np.random.default_rng(seed)
    powers = rng.integers(0, 3, (m, _SIGNOMIAL_TERMS, n), endpoint=True).astype(np.float64)
    c = rng.uniform(-100, 100, (m, _SIGNOMIAL_TERMS))
    e = rng.uniform(-10, 10, m)
    return Problem("signomial", _signomial, rng.uniform(-5, 5, n), (powers, c, e))


def _signomial(x: Array, powers: Array, c: Array, e: Array) -> Array:
    # Choosing among integer powers keeps the derivatives finite at xⱼ = 0, unlike x ** powers.
    x = x[None, None, :]
    factors = jnp.select([powers == 1, powers == 2, powers == 3], [x, x**2, x**3], 1)
    return jnp.sum(c * jnp.prod(factors, axis=2), axis=1) - e


def para(psi: float = 10.0) -> Problem:
    """The parameterized problem r = (x₁ - 2, (x₁ - 2ψ)x₂, x₂ + 1), with a root only if ψ = 1.

    The start is (0, 0). The paper runs ψ = 10 and 100, also from (1, 1) and (10, 10).
    """
    if not math.isfinite(psi):
        raise ValueError(f"Problem 'para' cannot have psi={psi!r}: pass a finite number.")
    return Problem("para", _para, np.zeros(2), (np.array(psi, dtype=np.float64),))


def _para(x: Array, psi: Array) -> Array:
    return jnp.stack([x[0] - 2, (x[0] - 2 * psi) * x[1], x[1] + 1])


def hilbert(n: int, mu: float) -> Problem:
    """Ill-posed problem 1: n equations with the Hilbert matrix, then n residuals √μ·xᵢ²."""
    check_size("hilbert", "n", n)
    i = np.arange(1.0, n + 1)
    matrix = 1 / (i[:, None] + i[None, :] - 1)
    args = (matrix, matrix.sum(axis=1) + 1e-4, _penalty_weight("hilbert", mu))
    return Problem("hilbert", _hilbert, np.full(n, 10.0), args)


def _hilbert(x: Array, matrix: Array, rhs: Array, weight: Array) -> Array:
    return jnp.concatenate([matrix @ x - rhs, weight * x**2])


def fredholm(n: int, m: int, mu: float) -> Problem:
    """Ill-posed problem 2: an integral equation at m points, then n residuals √μ·xᵢ².

    The equation is ∫₀¹ s·exp((t + 1)u(s)) ds = (exp(t + 1) - 1)/(2(t + 1)), solved by u = s²,
    and x holds u at the nodes 1/n, 2/n, …, 1. The paper does not name its quadrature. Simpson's
    rule, which needs an even n, gives the values that it prints for small μ.
    """
    check_size("fredholm", "n", n, least=2, step=2)
    check_size("fredholm", "m", m, least=2)
    # The integrand vanishes at s = 0, so that node needs no unknown.
    nodes = np.arange(1, n + 1) / n
    quadrature = np.tile([4.0, 2.0], n // 2) / (3 * n)
    quadrature[-1] /= 2
    t = np.linspace(0, 1, m)
    rhs = np.expm1(t + 1) / (2 * (t + 1))
    args = (t, quadrature * nodes, rhs, _penalty_weight("fredholm", mu))
    return Problem("fredholm", _fredholm, np.full(n, 0.1), args)


def _fredholm(x: Array, t: Array, weighted_nodes: Array, rhs: Array, weight: Array) -> Array:
    integrals = jnp.exp(jnp.outer(t + 1, x)) @ weighted_nodes
    return jnp.concatenate([integrals - rhs, weight * x**2])


def _penalty_weight(problem: str, mu: float) -> np.ndarray:
    if not 0 <= mu < math.inf:
        raise ValueError(f"Problem {problem!r} cannot have mu={mu!r}: pass a finite number >= 0.")
    return np.array(math.sqrt(mu))
