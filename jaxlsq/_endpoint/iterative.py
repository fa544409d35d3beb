"""The model from products with the Hessian, for a problem that is too large for matrices.

A sparse problem preconditions them with a factorization of JᵀJ, and any other with its diagonal.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from .._base.control import count, when, while_loop
from .._base.linalg import dot, norm, random_signs, reciprocal
from .._objectives.objective import Objective, half_square
from .._objectives.products import (
    Operator,
    differences,
    linearize,
    random_vector,
)
from .._objectives.sparse import SparseObjective
from .._objectives.tolerances import ROUNDINGS, is_coarse, meets_given_tolerances
from .._sparse.gauge import Gauge
from .._sparse.normal import SparseNormal
from .._sparsity.colouring import pushforward
from .inverses import IterativeInverse, SparseInverse, pin_gauge
from .krylov import System, explore
from .operators import (
    BALANCING_ROUNDS,
    SAMPLES,
    Operators,
    automatic_operators,
    balance_scale,
    difference_operators,
    excess,
    sparse_operators,
)
from .point import ENTRY_ROUNDINGS, WEAK, EndPoint, Precision, fallback_scale, flat_level, release
from .rank import sparse_rank

# Nested differences lose most digits, so their iterations end sooner than those on a factorization.
_MAX_PRODUCTS, _MAX_PRECONDITIONED_PRODUCTS = 2000, 500


def measure_sparse(
    objective: SparseObjective, x: Array, mode: str | None, precision: Precision
) -> EndPoint:
    """The model at x."""
    eps, size = objective.eps(x), precision.size
    residual, normal = objective.normal(x)
    absolute = dataclasses.replace(normal, entries=jnp.abs(normal.entries))
    magnitudes = absolute.forward(jnp.abs(x))
    point = EndPoint.blank(x)._replace(
        cost=half_square(residual),
        noise=size * norm(residual * (eps * magnitudes) / size),
        is_zero=jnp.all(jnp.abs(residual) <= precision.zero_level * magnitudes),
    )
    operators = sparse_operators(objective, x, residual, normal, mode)
    if is_coarse(eps):
        sizes = jnp.stack([jnp.ones_like(residual), eps * magnitudes / 2])
        samples = jax.lax.map(normal.transposed, sizes * random_signs(1, residual)[None])
        operators = operators._replace(samples=samples)
    point = _newton(objective, x, operators, point, precision, 0 if mode else 2)

    # Among thousands of parameters, some are so near 0 that any step is long for them. What tells
    # that from a drift is whether the slope vanishes at the end of the step.
    there, push = pushforward(objective.fun, objective.clip(x + point.step), objective.jac == "fwd")
    errors = eps * dot(jnp.abs(residual) + magnitudes, absolute.forward(jnp.abs(point.step)))
    is_confirmed = jnp.abs(dot(there, push(point.step))) <= point.decrement / 10 + errors
    # The slope also vanishes on a plateau, to which a step along a faint direction may leap.
    rounding = point.noise + eps * point.cost + ROUNDINGS * half_square(eps * magnitudes)
    is_confirmed &= half_square(there) <= point.cost + ROUNDINGS * rounding
    return point._replace(is_confirmed=is_confirmed, nfev=point.nfev + 1, njev=point.nfev + 1)


def sparse_inverse(
    objective: SparseObjective, x: Array, free: Array, mode: str | None
) -> tuple[SparseInverse, Array]:
    """The pseudo-inverse of the Hessian, and D."""
    residual, normal = objective.normal(x)
    operators = sparse_operators(objective, x, residual, normal, mode)
    second = operators.second(jnp.zeros_like(x))
    scale = balance_scale(second, operators, fallback_scale(x, dot(residual, residual)), samples=1)

    gauge = _pin_gauge(normal, x, free, second, scale)
    return SparseInverse.of(normal, free, excess(scale, operators), *gauge), scale


def measure_matrix_free(
    objective: Objective, x: Array, mode: str | None, precision: Precision, symmetric: bool
) -> EndPoint:
    """The model at x in O(m + n) memory. If `symmetric`, from differences of r, with J for Jᵀ."""
    per_product = 2 * symmetric  # evaluations of the residual
    point = _test_zero(objective, x, precision, symmetric)
    point = point._replace(nfev=per_product * point.nfev)

    def measure(point: EndPoint) -> EndPoint:
        if not symmetric:
            operators = automatic_operators(objective, x, mode)
            return _newton(objective, x, operators, point, precision, 0 if mode else 2)
        is_symmetric = _is_symmetric(objective, x, precision.size)
        point = point._replace(is_symmetric=is_symmetric, nfev=point.nfev + 3 * per_product)
        operators = difference_operators(objective, x)
        return _newton(objective, x, operators, point, precision, 3 * per_product)

    return when(~point.is_zero, measure, point)


def matrix_free_inverse(
    objective: Objective, x: Array, free: Array, mode: str | None
) -> tuple[IterativeInverse, Array]:
    """The pseudo-inverse of the Hessian, and D."""
    operators = automatic_operators(objective, x, mode)
    guess = fallback_scale(x, jnp.ones((), x.dtype))
    scale = balance_scale(operators.second(jnp.zeros_like(x)), operators, guess, samples=3)
    return IterativeInverse(jnp.where(free, reciprocal(scale), 0)), scale


def _newton(
    objective: Objective,
    x: Array,
    operators: Operators,
    point: EndPoint,
    precision: Precision,
    evaluations: int,
) -> EndPoint:
    """Fill in Newton's step and the curvature. A product with S takes that many `evaluations`.

    float32 takes a second pass, with r̂. float64 has digits to spare for any weight that these
    iterations can resolve, and takes one only to pin a gauge that the first has met.
    """
    eps, size, root = objective.eps(x), precision.size, jnp.sqrt(precision.size)
    normal, zeros = operators.normal, jnp.zeros_like(x)
    is_twice = is_coarse(eps) and operators.slope_errors is not None
    samples = 3 if normal is None else 1
    # Differences are accurate only along vectors whose entries are of one size.
    guess = jnp.ones_like(x) if operators.is_differenced else fallback_scale(x, size)
    light = jnp.where(operators.columns > 0, operators.light_columns / operators.columns, 1)

    def improve(last: EndPoint, is_first: Array) -> EndPoint:
        second, reduced = operators.second(last.step), operators.grad
        free = objective.free(x, reduced)
        if is_twice:
            reduced += operators.gram(last.step)
            free = release(last, objective.free(x, reduced), is_first, ~objective.on_bound(x))
        scale = balance_scale(second, operators, guess, samples)
        units = jnp.where(scale > 0, scale, guess)
        moving, gauge, is_dependent = free, zeros, free & False
        if normal is not None:

            def pin(_: tuple) -> tuple[Array, Array, Array]:
                found, pinned, direction = _pin_gauge(normal, x, free, second, scale)
                return pinned, direction, found.pinned

            no_pins = free & False, zeros, is_dependent
            pinned, gauge, is_dependent = when(
                precision.may_pin & (is_twice | ~is_first), pin, no_pins
            )
            moving &= ~pinned

        def is_enough(step: Array, decrement: Array) -> Array:
            asked = meets_given_tolerances(objective, x, size, reduced, scale, step * root)
            is_large = ~(decrement * size <= precision.plenty + 4 * point.noise)
            return point.is_zero | (is_large & ~asked & (not is_twice))

        # Below this shift, the gradient's rounding errors would outweigh a slope that counts.
        shift = (
            jnp.where(scale > 0, excess(scale, operators), units**2) + eps * (units * light) ** 2
        )
        system = _system(operators, second, moving, shift, units, units * light, root, eps)
        found = explore(system, jnp.where(moving, -operators.grad / root, 0), is_enough)
        is_weak = found.least < (eps**0.5 if normal is None else WEAK)
        has_gauge = jnp.any(gauge != 0) & ~is_weak
        weakest = jnp.where(has_gauge, gauge, found.weakest)
        length = norm(units * weakest)
        least = jnp.where(has_gauge, 0, found.least * reciprocal(length**2))
        response = jitter = zeros
        if operators.samples is not None:
            sides = jnp.where(moving[None, :], operators.samples, 0)
            response, jitter = jax.lax.map(system.precondition, sides)
        if normal is not None:
            spread = system.precondition(system.seed)
            pins, bends = (is_dependent, gauge), excess(scale, operators)
            rank, is_null = sparse_rank(objective, normal, x, last.cost, free, pins, spread, bends)
            last = last._replace(rank=rank, is_null=is_null)
        return last._replace(
            grad=reduced,
            free=free,
            columns=operators.columns,
            scale=jnp.where(free, scale, 0),
            light_scale=jnp.where(free, scale * light, 0),
            step=jnp.where((scale > 0) | (operators.grad != 0), found.step * root, 0),
            decrement=jnp.where(jnp.all(jnp.isfinite(scale)), found.decrement * size, jnp.inf),
            jitter=jitter,
            weakest=weakest * reciprocal(length),
            least_curvature=least,
            is_weak=is_weak | has_gauge,
            is_indefinite=found.is_negative,
            response=response,
            # Without a factorization, ε bounds the curvature that can be told from a gauge's.
            is_resolved=(least > ENTRY_ROUNDINGS * eps)
            | (normal is not None or not is_coarse(eps)),
            nfev=last.nfev + evaluations * (found.products + BALANCING_ROUNDS * samples),
        )

    def is_needed(carry: tuple[Array, EndPoint]) -> Array:
        passes, last = carry
        is_doubtful = last.is_weak | ~(last.decrement <= precision.plenty)
        is_doubtful |= jnp.any(last.rank.is_confined)
        return (passes == 0) | ((passes == 1) & (is_twice | (is_doubtful & precision.may_pin)))

    if normal is None and not is_twice:
        return improve(point, jnp.array(True))
    once_more = lambda carry: (carry[0] + 1, improve(carry[1], carry[0] == 0))  # noqa: E731
    return while_loop(is_needed, once_more, (count(0), point))[1]


def _pin_gauge(
    normal: SparseNormal, x: Array, free: Array, second: Operator, scale: Array
) -> tuple[Gauge, Array, Array]:
    def is_flat(v: Array) -> Array:
        # Along a gauge, S is what is left of the gradient, which includes the heavy rows' noise.
        level = flat_level(float(jnp.finfo(x.dtype).eps))
        return jnp.abs(dot(v, second(v))) <= level * norm(scale * v) ** 2

    return pin_gauge(normal, x, free, is_flat)


def _system(
    operators: Operators,
    second: Operator,
    free: Array,
    shift: Array,
    units: Array,
    light_units: Array,
    root: Array,
    eps: float,
) -> System:
    """Newton's equations, for a gradient that has been divided by `root`.

    A factorization of JᵀJ + diag(shift) preconditions them, if there is one.
    """
    normal, rounding = operators.normal, ENTRY_ROUNDINGS * eps

    def times(v: Array) -> Array:
        return jnp.where(free, operators.gram(v) + second(v), 0)

    def by_diagonal(b: Array) -> Array:
        return jnp.where(free, b / units**2, 0)

    errors = rounding * units if operators.slope_errors is None else operators.slope_errors / root
    seed = units * random_vector(1, units)
    if normal is None:
        # A product of J with itself resolves twice as many digits as a product with S.
        floor = rounding if operators.slope_errors is None else rounding**2
        limit = min(20 * free.size, _MAX_PRODUCTS)
        return System(times, by_diagonal, free * seed, light_units, errors, rounding, floor, limit)

    inverse = normal.factorize(shift, free)
    if is_coarse(eps):  # where the factorization's own floor would hide the light rows
        is_exact = jnp.all(~free | (shift >= normal.floor * normal.squares))
        inverse = normal.refine(inverse, shift, free, once=is_exact)

    def precondition(b: Array) -> Array:
        solution = inverse(b)[0]
        return jnp.where(jnp.all(jnp.isfinite(solution)), solution, by_diagonal(b))

    shift = shift if is_coarse(eps) else jnp.maximum(shift, normal.floor * normal.squares)
    # The seed's covariance is the preconditioner, so it has a like share of every direction.
    seed = normal.transposed(random_vector(1, normal.forward(units)))
    seed = free * (seed + jnp.sqrt(shift) * random_vector(2, units))
    flat, limit = eps**0.5, _MAX_PRECONDITIONED_PRODUCTS
    return System(times, precondition, seed, light_units, errors, flat, flat, limit)


def _test_zero(objective: Objective, x: Array, precision: Precision, symmetric: bool) -> EndPoint:
    """The cost, its noise and whether r is zero. `nfev` counts the products that this took."""
    eps = objective.eps(x)

    def of_block(block: Objective, x: Array) -> tuple[Array, ...]:
        if symmetric:
            residual, forward = block.fun(x), differences(block.fun, block, x, eps ** (1 / 3))
        else:
            residual, forward, _ = linearize(block, x)

        # With random signs, the terms of a row of |J||x| cancel by chance only.
        def add_sample(carry: tuple) -> tuple:
            index, sizes, _ = carry
            sizes = jnp.hypot(sizes, forward(x * random_vector(index, x)) * SAMPLES**-0.5)
            return index + 1, sizes, ~jnp.all(jnp.abs(residual) <= precision.zero_level * sizes)

        # Further samples can only raise the sizes, so a zero stays one.
        first = count(0), jnp.zeros_like(residual), jnp.array(True)
        samples, sizes, is_nonzero = while_loop(
            lambda carry: carry[2] & (carry[0] < SAMPLES), add_sample, first, like=x
        )
        cost = residual[0] if block.scalar else half_square(residual)
        errors = block.weights(residual) * (eps * sizes) / precision.size
        return cost, dot(errors, errors), is_nonzero.astype(x.dtype), samples.astype(x.dtype)

    cost, errors, nonzero, samples = objective.sum_rows(of_block, x)
    is_zero = (nonzero == 0) & (not objective.scalar)
    return EndPoint.blank(x)._replace(
        cost=cost,
        noise=precision.size * jnp.sqrt(errors),
        is_zero=is_zero,
        is_confirmed=is_zero,
        nfev=count(samples),
    )


def _is_symmetric(objective: Objective, x: Array, cost: Array) -> Array:
    """Whether vᵀJu = uᵀJv for two fixed vectors, to the accuracy of differences."""
    width = objective.eps(x) ** (1 / 3)
    u, v = jnp.sin(jnp.arange(1, x.size + 1, dtype=x.dtype) ** 2), random_signs(0, x)
    ju, jv = jax.lax.map(differences(objective.fun, objective, x, width), jnp.stack([u, v]))
    terms = norm(v * ju) + norm(u * jv)
    # Where J itself is 0, its differences are rounding errors.
    errors = 100 * width**2 * jnp.sqrt(2 * cost)
    return jnp.abs(dot(v, ju) - dot(u, jv)) <= 10 * width * terms + errors
