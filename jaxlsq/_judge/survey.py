"""The gradient and curvature at a point, measured afresh with dense matrices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._control import count
from .._linalg import diagonal, dot, matmul, norm, reciprocal, rescale, triangular_factor
from .._objective import Objective, half_square


class Survey(NamedTuple):
    """What derivatives say about a point. Parameters that a bound holds are left out."""

    grad: Array
    free: Array
    scale: Array  # the root of the curvature along each parameter
    step: Array  # Newton's, with every curvature taken as positive
    decrement: Array  # the decrease that it predicts
    weakest: Array  # the direction of least curvature, of length 1 when scaled
    bend: Array  # the curvature along it
    is_weak: Array  # whether that is negative or negligible
    noise: Array  # the rounding error of the cost
    is_zero: Array  # whether each residual is within the rounding error of its own terms
    is_symmetric: Array  # false if the survey had to assume J = Jᵀ, and it is not
    nfev: Array
    njev: Array


def dense_survey(
    objective: Objective, x: Array, size: Array, zero_level: Array, *, exact_hessian: bool
) -> Survey:
    """Survey with the full Hessian JᵀJ + S.

    Args:
        objective: The function.
        x: The point.
        size: A positive number of the cost's magnitude.
        zero_level: A residual is zero below this share of its row of |J||x|.
        exact_hessian: Whether JAX can take second derivatives. If not, they are differences.
    """
    eps = objective.eps(x)

    def of_rows(rows: Objective, x: Array) -> tuple[tuple, Array]:
        value, jacobian = rows.jacobian(x)
        jacobian = _finite(jacobian).reshape(-1, x.size)
        weights = jnp.ones(1, x.dtype) if rows.scalar else value
        second = _finite(_second_order(rows, x, weights, jacobian, exact_hessian))
        reach = matmul(jnp.abs(jacobian), jnp.abs(x))
        nonzero = jnp.sum(jnp.abs(value) > zero_level * reach, dtype=x.dtype)
        errors = half_square(weights * (eps * reach) / size)
        sums = matmul(weights, jacobian), second, errors, nonzero
        return sums, triangular_factor(0 * jacobian if rows.scalar else jacobian)

    (grad, second, errors, nonzero), factor = objective._fold_rows(of_rows, x)
    assert factor is not None
    free = objective._free(x, grad)
    factor = jnp.where(free[None, :], factor, 0)
    second = jnp.where(free[:, None] & free[None, :], (second + second.T) / 2, 0)
    squares = jnp.sum(factor**2, axis=0)
    scale = jnp.sqrt(squares + jnp.abs(diagonal(second)))
    # Beside a pole, Newton's step is as short as beside a root. There rr″ > r′².
    is_pole = jnp.sum((diagonal(second) - 1.25 * squares) * x * x) > 0
    is_zero = ((nonzero == 0) & ~is_pole) & (not objective.scalar)

    # A parameter without curvature of its own may still be part of a saddle.
    units = jnp.where(scale > 0, scale, jnp.sqrt(size) / jnp.where(x != 0, jnp.abs(x), 1))
    inverse = jnp.where(free, 1 / units, 0)
    slopes, curvatures, directions = _diagonalize(
        grad * inverse, factor * inverse[None, :], rescale(second, inverse), free, eps
    )
    lengths = jnp.linalg.norm(directions, axis=0)
    # A slope within the rounding error of Jᵀr says nothing, however flat its direction is.
    slopes = jnp.where(jnp.abs(slopes) > 4 * eps * jnp.sqrt(size) * lengths, slopes, 0)
    moves = -slopes / jnp.maximum(jnp.abs(curvatures), 16 * eps)
    return Survey(
        grad=grad,
        free=free,
        scale=scale,
        step=matmul(directions, moves) * inverse,
        decrement=-dot(slopes, moves) / 2,
        weakest=directions[:, 0] / lengths[0] * inverse,
        bend=curvatures[0] / lengths[0] ** 2,
        is_weak=curvatures[0] < 0.01,
        noise=size * jnp.sqrt(2 * errors),
        is_zero=is_zero,
        is_symmetric=jnp.array(True),
        nfev=count(0 if exact_hessian else x.size),
        njev=count(0 if exact_hessian else x.size),
    )


def _finite(array: Array) -> Array:
    """A derivative that does not exist counts as 0, which leaves its parameter to the probes."""
    return jnp.where(jnp.isfinite(array), array, 0)


def _second_order(rows: Objective, x: Array, weights: Array, jacobian: Array, exact: bool) -> Array:
    """S = Σwᵢ∇²rᵢ."""

    def weighted(x: Array) -> Array:
        return dot(weights, jnp.ravel(rows.fun(x)))

    if exact:
        return jax.jacfwd((jax.grad if rows._reverse_mode else jax.jacfwd)(weighted))(x)

    # The width at which a parameter changes the residual by its own size, if x is no guide.
    natural = norm(weights) * reciprocal(jnp.linalg.norm(jacobian, axis=0))
    widths = rows.eps(x) ** 0.5 * jnp.maximum(jnp.abs(x), jnp.minimum(natural, 1))
    widths = jnp.where(widths > 0, widths, rows.eps(x) ** 0.5)
    widths = jnp.where(rows._clip(x + widths) == x + widths, widths, -widths)

    def column(j: Array) -> Array:
        moved = rows._clip(x.at[j].add(widths[j]))
        change = rows.jacobian(moved)[1].reshape(jacobian.shape) - jacobian
        return matmul(weights, change) * reciprocal(moved[j] - x[j])

    return lax.map(column, jnp.arange(x.size))


def _diagonalize(
    grad: Array, factor: Array, second: Array, free: Array, eps: float
) -> tuple[Array, Array, Array]:
    """Conjugate directions of RᵀR + S, least curved first, with their slopes and curvatures.

    It works in the singular basis of R, where nothing is squared that could lose digits.
    """
    held = jnp.diag((~free).astype(grad.dtype))
    _, singular, basis = jnp.linalg.svd(jnp.concatenate([factor, held]), full_matrices=False)
    rotated = matmul(basis, matmul(second, basis.T))
    floor = (16 * eps) ** 2 + 16 * eps * jnp.max(jnp.abs(second))
    balance = lax.rsqrt(singular**2 + jnp.abs(diagonal(rotated)) + floor)
    hessian = rescale(jnp.diag(singular**2) + rotated, balance)
    curvatures, vectors = jnp.linalg.eigh(hessian, symmetrize_input=False)
    directions = matmul(basis.T * balance[None, :], vectors)
    return matmul(grad, directions), curvatures, directions
