"""The factor R of J = QR, and the rank of J.

Beside heavy rows, a direction that only light rows see has a tiny singular value, which can be
mistaken for none. Scaling rows does not change the rank, so that is judged on a second factor: that
of J with its rows equilibrated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.linalg import finite, matmul, triangular_factor
from .._base.pytrees import numpy_for
from .._objectives.objective import Objective

# Tangents of these lengths give the same J but for rounding. The first gives the J that is used.
_SEEDS = np.array([1.0, 1.1892071, 1.6180340])
# A light row is raised by at most this, since its entries may be mere rounding errors.
_MOST_LIFT = 10
# A column counts as rounding error unless it is this much larger than the error seen in it.
_SIGNIFICANT = 16


class Factors(NamedTuple):
    """Each field has a leading axis of two: for J, and for J with its rows equilibrated."""

    triangles: Array  # R
    errors: Array  # the norm of the rounding errors in each column


class Rows(NamedTuple):
    """A block of rows, for a caller that wants further sums over them."""

    block: Objective
    x: Array
    residual: Array
    jacobian: Array
    magnitudes: Array  # |J||x|, the size of the terms in each row, of which ε is its rounding error


def equilibrate(magnitudes: Array) -> Array:
    """The weights that give rows of these magnitudes about their geometric mean."""
    counts = (magnitudes > 0) & (magnitudes < jnp.inf)
    # A row so far below the largest is no light row but an exponential's tail, which has no end.
    counts &= magnitudes > jnp.finfo(magnitudes.dtype).eps ** 2 * jnp.max(finite(magnitudes))
    logs = jnp.log(jnp.where(counts, magnitudes, 1))
    ones = counts.astype(logs.dtype)
    total, number = matmul(jnp.stack([logs, ones]), ones)
    typical = total / jnp.maximum(number, 1)
    return jnp.where(counts, jnp.minimum(jnp.exp(typical - logs), _MOST_LIFT), 1)


def factorize(
    objective: Objective,
    x: Array,
    tally: Callable[[Rows], Any] = lambda rows: (),
    row_weights: Callable[[Array], Array] = jnp.ones_like,
) -> tuple[Factors, Any]:
    """The factors at x, and the sum of `tally` over the blocks of rows.

    J's rows are multiplied by `row_weights(residual)`. An entry that is not finite counts as 0.
    """

    def of_block(block: Objective, x: Array, triangles: Array | None) -> tuple[tuple, Array]:
        residual, jacobians = _jacobians(block, x)
        jacobians *= row_weights(residual)[None, :, None]
        jacobian, others = finite(jacobians[0]), finite(jacobians[1:])
        magnitudes = matmul(jnp.abs(jacobian), jnp.abs(x))
        weights = jnp.where(np.array([[True], [False]]), 1, equilibrate(magnitudes)[None])
        errors = matmul(weights**2, jnp.mean((others - jacobian[None]) ** 2, axis=0))
        # Householder's method keeps the digits of light rows if the heavy ones come first.
        both = (weights[:, :, None] * jacobian[None])[:, jnp.argsort(-magnitudes)]
        sums = tally(Rows(block, x, residual, jacobians[0], magnitudes))
        return (errors, sums), triangular_factor(triangles, both)

    (errors, sums), triangles = objective.fold_rows(of_block, x, stack=(2,))
    return Factors(triangles, finite(jnp.sqrt(errors))), sums


def _jacobians(block: Objective, x: Array) -> tuple[Array, Array]:
    """r, and J once for each seed: from tangents of that length, and divided by it."""
    seeds = _SEEDS.astype(x.dtype)
    if callable(block.jac):
        residual, jacobian = block.jacobian(x)
        return jnp.ravel(residual), jnp.stack([jacobian.reshape(-1, x.size)] * len(seeds))
    if block.jac == "fwd":
        moves = jnp.zeros_like(x, shape=(len(seeds), x.size))
        moved = lambda moves: (jnp.ravel(block.fun(x + jnp.sum(seeds[:, None] * moves, 0))),) * 2  # noqa: E731
        jacobians, residual = jax.jacfwd(moved, has_aux=True)(moves)
        return residual, jacobians.swapaxes(0, 1) / seeds[:, None, None]

    def stretched(x: Array) -> tuple[Array, Array]:
        residual = jnp.ravel(block.fun(x))
        return seeds[:, None] * residual[None], residual

    jacobians, residual = jax.jacrev(stretched, has_aux=True)(x)
    return residual, jacobians / seeds[:, None, None]


# The rest works on NumPy's arrays too, which spares an eager `curve_fit` the compiling.


def column_norms(factors: Factors, eps: float) -> tuple[Any, Any]:
    """The norms, and the scales D at which each column has a rounding error of ε.

    They differ where a column is the small difference of large terms, as that of an angle which
    does not matter is. If it is nothing but rounding error, its norm is given as 0.
    """
    xp = numpy_for(factors)
    largest = abs(factors.triangles).max(axis=1)  # divided out first, so that no square overflows
    ratios = factors.triangles / xp.where(largest > 0, largest, 1)[:, None, :]
    norms = largest * xp.sqrt((ratios**2).sum(axis=1))
    scales = xp.maximum(norms, factors.errors / eps)
    return xp.where(norms > _SIGNIFICANT * factors.errors, norms, 0), scales


class Decomposition(NamedTuple):
    """The singular values of JD⁻¹, the largest first, with the leading axis of `Factors`."""

    singular: Any
    vectors: Any  # the right singular vectors, one in each row
    noise: float  # the rounding error of a singular value
    is_null: Any  # which are rounding errors, with the rows equilibrated


def decompose(factors: Factors, scales: Any, free: Any, eps: float, m: int) -> Decomposition:
    """A parameter that is not `free` gets a singular vector of its own, of value 1."""
    xp, n = numpy_for(factors), len(free)
    inverse = xp.where(free[None, :] & (scales > 0), 1 / xp.where(scales > 0, scales, 1), 0)
    held = xp.broadcast_to(xp.diag(~free).astype(scales.dtype), (2, n, n))
    stacked = xp.concatenate([factors.triangles * inverse[:, None, :], held], axis=1)
    # One at a time, for the reason in `triangular_factor`.
    both = [xp.linalg.svd(matrix, full_matrices=False)[1:] for matrix in stacked]
    singular, vectors = map(xp.stack, zip(*both, strict=True))
    # A few roundings in each of J's entries, or those of the sums over its rows.
    noise = eps * max(16 * n**0.5, m**0.5 / 4)
    return Decomposition(singular, vectors, noise, singular[1] <= noise)
