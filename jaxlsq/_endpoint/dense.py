"""The model from a QR factorization of J. JᵀJ, which has half the digits, is never formed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.control import count, while_loop
from .._base.linalg import (
    add_diagonal,
    diagonal,
    dot,
    finite,
    matmul,
    norm,
    outer,
    product,
    random_signs,
    reciprocal,
    rescale,
)
from .._objectives.objective import Objective
from .._objectives.tolerances import DRIFT
from .factors import Decomposition, Factors, Rows, column_norms, decompose, factorize
from .inverses import Curvature, DenseInverse
from .point import (
    ENTRY_ROUNDINGS,
    SHARE,
    WEAK,
    EndPoint,
    Precision,
    fallback_scale,
    flat_level,
    release,
)
from .rank import count_rows, dense_rank, is_firm

# H can be inverted while ε times the condition number of J stays below this: each step of
# iterative refinement then gains a digit or more.
_MOST_ERROR = 0.05
# Singular values that merely decay down to the noise, as a polynomial's do, are no gauge. Those
# of a gauge lie at least this factor below the others.
_GAP = 30
# Beside a pole, Newton's step is as short as beside a root. But there r·r″ exceeds r′² by this.
_POLE = 1.25
_SHRUNK = 30  # a sound second pass does not shorten the step by this factor


class _Sums(NamedTuple):
    """Over the rows. They come from one evaluation of r, so that they share its rounding errors."""

    cost: Array
    squared_noise: Array  # of the cost, over its size
    nonzero: Array  # how many residuals are more than rounding errors
    grad: Array  # Jᵀr
    reduced: Array  # Jᵀr̂
    grad_error: Array  # a sample of the rounding error in Jᵀr
    second: Array  # S = Σr̂ᵢ∇²rᵢ
    rows: Array  # how many each parameter acts on, from `count_rows`


class _Spectrum(NamedTuple):
    """Directions that are conjugate in H, the least curved first."""

    curvatures: Array  # of size 1, but where JᵀJ and S cancel or are both rounding errors
    directions: Array  # one in each column
    weights: Array  # the same, in the basis of J's singular vectors
    is_flat: Array  # which curvatures are rounding errors


def measure_dense(
    objective: Objective, x: Array, mode: str | None, precision: Precision, passes: Array | int = 2
) -> tuple[EndPoint, DenseInverse]:
    """The model at x, and the pseudo-inverse of its Hessian. `mode` is as for `second_order`.

    The first pass forms S with r. The second has r̂ from the first's step.
    """

    def improve(carry: tuple[Array, EndPoint, DenseInverse]) -> tuple:
        number, last, _ = carry
        factors, sums = _sum_rows(objective, x, last.step, mode, precision)
        free = release(last, objective.free(x, sums.reduced), number == 0, ~objective.on_bound(x))
        point, inverse = _newton(objective, x, factors, sums, free, precision.size)
        spent = last.nfev + (0 if mode else x.size)
        is_zero = jnp.where(number == 0, point.is_zero, last.is_zero)  # r̂ would hide a pole
        point = _keep_long_step(point, last, x)
        return number + 1, point._replace(is_zero=is_zero, nfev=spent, njev=spent), inverse

    first: tuple = count(0), EndPoint.blank(x), Curvature.blank(x).inverse
    return while_loop(lambda carry: carry[0] < passes, improve, first, like=x)[1:]


def _keep_long_step(second: EndPoint, first: EndPoint, x: Array) -> EndPoint:
    """The second pass, but with the first one's step if that was long and has all but vanished.

    Along a heavy row's valley the terms of Jp cancel. After a long step their rounding error is all
    of that row's r̂, and puts a curvature into S that is not there.
    """
    long, short, size = (norm(second.light_scale * v) for v in (first.step, second.step, x))
    is_spoiled = (long > DRIFT * (size + jnp.sqrt(jnp.abs(second.cost)))) & (long > _SHRUNK * short)
    return second._replace(
        step=jnp.where(is_spoiled, first.step, second.step),
        decrement=jnp.where(is_spoiled, first.decrement, second.decrement),
    )


def _sum_rows(
    objective: Objective, x: Array, step: Array, mode: str | None, precision: Precision
) -> tuple[Factors, _Sums]:
    eps = objective.eps(x)

    def tally(rows: Rows) -> _Sums:
        value, jacobian, errors = rows.residual, finite(rows.jacobian), eps * rows.magnitudes
        residual = objective.weights(value)
        at_end = residual if objective.scalar else residual + matmul(jacobian, step)
        nonzero = ~(jnp.abs(value) <= precision.zero_level * rows.magnitudes)
        terms = jnp.stack([value, residual * errors / precision.size, nonzero.astype(x.dtype)])
        squares, noise, nonzeros = matmul(terms**2, jnp.ones_like(value))
        # The errors of r move the minimum, and so do those of J, in proportion to r.
        signs = random_signs(1, errors)
        sides = jnp.stack([residual, at_end, errors * signs, eps * residual * signs])
        grad, reduced, by_residual, by_jacobian = matmul(sides, jacobian)
        return _Sums(
            cost=value[0] if objective.scalar else squares / 2,
            squared_noise=noise,
            nonzero=nonzeros,
            grad=grad,
            reduced=reduced,
            grad_error=(by_residual + by_jacobian * np.resize([1, -1, -1], x.size).astype(x.dtype))
            / 2,
            second=rows.block.weighted_second_order(rows.x, at_end, mode),
            rows=count_rows(objective, jacobian, jnp.max(jnp.abs(jacobian), axis=0)),
        )

    factors, sums = factorize(objective, x, tally)
    if objective.scalar:  # all of its curvature is in S
        factors = Factors(*map(jnp.zeros_like, factors))
    return factors, sums


def _newton(
    objective: Objective, x: Array, factors: Factors, sums: _Sums, free: Array, size: Array
) -> tuple[EndPoint, DenseInverse]:
    eps = objective.eps(x)
    (columns, _), scales = column_norms(factors, eps)
    second = _tidy(sums.second, columns, free)
    bend = jnp.sqrt(jnp.abs(diagonal(second)))
    # Both factors get the columns' scale with S, so that a column that S dwarfs counts as 0.
    units = jnp.hypot(scales[0], bend)
    units = jnp.where(units > 0, units, fallback_scale(x, size))
    light = jnp.where(scales[0] > 0, scales[1] / scales[0], 1)
    svd = decompose(factors, jnp.stack([units, units * light]), free, eps, objective.size)
    svd = svd._replace(is_null=svd.is_null & (not objective.scalar))
    inverse_units = jnp.where(free, 1 / units, 0)
    residual = jnp.fmin(jnp.sqrt(size / dot(units * x, units * x)), 1)
    spectrum = _diagonalize(svd, rescale(second, inverse_units), residual, objective, eps)
    inverse = _pseudo_inverse(spectrum, inverse_units)

    # Newton's step for the gradient, and for its error, in the two columns.
    slopes = product(
        svd.vectors[0], jnp.stack([sums.grad, sums.grad_error], 1) * inverse_units[:, None]
    )
    # Along a direction that J does not see, the slope is a rounding error.
    is_noise = jnp.abs(slopes) <= ENTRY_ROUNDINGS * eps * jnp.sqrt(size)
    slopes = jnp.where(is_noise if objective.scalar else svd.is_null[:, None], 0, slopes)
    slopes = product(spectrum.weights.T, slopes)
    moves = -slopes / jnp.maximum(jnp.abs(spectrum.curvatures), eps**0.5)[:, None]
    step, jitter = (product(spectrum.directions, moves) * inverse_units[:, None]).T

    # Where the column is rounding error, so is its S, and the parameter stays where it is.
    acts = free & ((columns > 0) | (bend > ENTRY_ROUNDINGS * eps**0.5 * units))
    scale, weakest = jnp.where(acts, jnp.hypot(columns, bend), 0), spectrum.directions[:, 0]
    is_pole = dot(diagonal(second) - _POLE * columns**2, jnp.where(free, x * x, 0)) > 0
    nullity, flats = (jnp.sum(flags.astype(x.dtype)) for flags in (svd.is_null, spectrum.is_flat))
    response = jnp.where(acts, jnp.linalg.norm(inverse.half, axis=1), 0)
    is_null = _has_part(spectrum.directions, spectrum.is_flat)
    is_held = ~is_null & is_firm(x * reciprocal(response), columns * x, sums.cost)
    is_smooth = jnp.all(jnp.isfinite(sums.second) | ~outer(free, free))
    point = EndPoint.blank(x)._replace(
        cost=sums.cost,
        grad=sums.reduced,
        free=free,
        columns=columns,
        scale=scale,
        light_scale=scale * light,
        step=jnp.where(acts | objective.scalar, step, 0),
        decrement=jnp.where(
            jnp.all(jnp.isfinite(units)), -dot(slopes[:, 0], moves[:, 0]) / 2, jnp.inf
        ),
        jitter=jnp.where(acts, jitter, 0),
        noise=size * jnp.sqrt(sums.squared_noise),
        is_zero=(sums.nonzero == 0) & ~is_pole & (not objective.scalar),
        weakest=weakest / norm(weakest) * inverse_units,
        least_curvature=spectrum.curvatures[0] / dot(weakest, weakest),
        # A gauge is flat in H and null in J. Any other flat direction needs a probe.
        is_weak=jnp.any(~spectrum.is_flat & (spectrum.curvatures < WEAK)) | (flats > nullity),
        is_indefinite=spectrum.curvatures[0] < -WEAK,
        response=response,
        is_resolved=objective.scalar | ((flats <= nullity) & _is_resolved(svd, spectrum, eps)),
        rank=dense_rank(svd, sums.rows, columns * x, sums.cost, free & ~is_held),
        is_null=is_null,
    )
    return point._replace(is_resolved=point.is_resolved & is_smooth), inverse


def _tidy(second: Array, columns: Array, free: Array) -> Array:
    """S on the free parameters, symmetric, and with 0 for a derivative that does not exist."""
    # At the tip of a cone that opens downward, the cost must show as falling away.
    falls = jnp.where(diagonal(second) == -jnp.inf, -2 * columns**2, 0)
    second = add_diagonal(finite(second), falls)
    return jnp.where(outer(free, free), (second + second.T) / 2, 0)


def _diagonalize(
    svd: Decomposition, second: Array, residual: Array, objective: Objective, eps: float
) -> _Spectrum:
    """The eigenvectors of Σ² + VᵀSV, balanced by its diagonal so that each keeps its own digits.

    `second` is S and `residual` is ‖r‖/‖Dx‖, both for columns of length 1.
    """
    basis, is_null = svd.vectors[0], svd.is_null
    squares = jnp.where(is_null, 0, svd.singular[0] ** 2)
    terms = jnp.sum(product(jnp.abs(basis), jnp.abs(second)) * jnp.abs(basis), axis=1)
    second = product(basis, product(second, basis.T))
    # Along a gauge, S is what is left of the gradient, over the radius of the gauge's orbit.
    flat = eps**0.75 if objective.scalar else flat_level(eps)
    rounding = ENTRY_ROUNDINGS * eps
    floor = jnp.where(is_null, terms + rounding * (4 * residual + rounding) / flat, 0)
    floor += rounding * terms + (rounding**2 if objective.scalar else eps**3)
    balance = 1 / jnp.sqrt(squares + jnp.abs(diagonal(second)) + floor)
    hessian = rescale(add_diagonal(second, squares), balance)
    curvatures, vectors = jnp.linalg.eigh(hessian, symmetrize_input=False)
    weights = balance[:, None] * vectors
    return _Spectrum(curvatures, product(basis.T, weights), weights, jnp.abs(curvatures) <= flat)


def _pseudo_inverse(spectrum: _Spectrum, inverse_units: Array) -> DenseInverse:
    """The least norm is meant in the user's units, so the flat directions go in those."""
    curvatures, directions, _, is_flat = spectrum
    directions = directions * inverse_units[:, None]
    half = directions * jnp.where(is_flat, 0, reciprocal(jnp.sqrt(jnp.abs(curvatures))))[None, :]
    # Not their norms: where the cost is 0, an idle parameter's unit is too large to square.
    lengths = jnp.where(is_flat, reciprocal(jnp.max(jnp.abs(directions), axis=0)), 0)
    null = jnp.linalg.svd(directions * lengths[None, :])[0]
    null = jnp.where(jnp.arange(len(half))[None, :] < jnp.sum(is_flat.astype(half.dtype)), null, 0)
    half = jnp.where(inverse_units[:, None] > 0, half - matmul(null, matmul(null.T, half)), 0)
    return DenseInverse(half, jnp.sign(curvatures))


def _is_resolved(svd: Decomposition, spectrum: _Spectrum, eps: float) -> Array:
    lengths = jnp.sum(spectrum.directions**2, axis=0) / jnp.abs(spectrum.curvatures)
    has_gap = ~jnp.any(svd.is_null) | jnp.all(svd.is_null | (svd.singular[1] > _GAP * svd.noise))
    return jnp.all(spectrum.is_flat | (eps**2 * lengths <= _MOST_ERROR**2)) & has_gap


def _has_part(directions: Array, chosen: Array) -> Array:
    lengths = jnp.linalg.norm(directions, axis=0)
    return jnp.any(chosen[None, :] & (jnp.abs(directions) > SHARE * lengths[None, :]), axis=1)
