"""The survey from products with the Jacobian alone: exact ones, or differences of the residual."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._control import count, when, while_loop
from .._linalg import column_norms, dot, norm, random_signs, reciprocal, root_mean_square
from .._objective import Objective
from .survey import Survey

_REACH_SAMPLES = 4
_MAX_PRODUCTS = 2000


class _Products(NamedTuple):
    residual: Array
    forward: Callable[[Array], Array]  # Jv
    backward: Callable[[Array], Array]  # Jᵀu
    hessian: Callable[[Array], Array]
    evaluations: tuple[int, int] = (0, 0)  # of the residual, in a product with J and with ∇²f


def _exact_products(objective: Objective, x: Array, mode: str | None) -> _Products:
    residual, pullback = jax.vjp(lambda x: jnp.ravel(objective.fun(x)), x)

    def backward(u: Array) -> Array:
        return pullback(u)[0]

    def forward(v: Array) -> Array:
        if objective.jac == "fwd":
            return jnp.ravel(jax.jvp(objective.fun, (x,), (v,))[1])
        return jax.linear_transpose(backward, residual)(v)[0]

    def gradient(x: Array) -> Array:
        return objective.cost_and_gradient(x)[1]

    def hessian(v: Array) -> Array:
        if mode == "fwd":
            return jax.jvp(gradient, (x,), (v,))[1]
        if mode == "rev":
            return jax.vjp(gradient, x)[1](v)[0]
        return _difference(gradient, x, v, objective.eps(x) ** (1 / 3))

    return _Products(residual, forward, backward, hessian, (0, 0 if mode else 2))


def _symmetric_products(objective: Objective, x: Array) -> _Products:
    """Products by central differences, taking Jᵀ to be J."""
    residual, width = objective.fun(x), objective.eps(x) ** (1 / 3)

    def forward(v: Array) -> Array:
        return _difference(objective.fun, x, v, width)

    def gradient(x: Array) -> Array:
        return _difference(objective.fun, x, objective.fun(x), width)

    def hessian(v: Array) -> Array:
        return _difference(gradient, x, v, width**0.75)

    return _Products(residual, forward, forward, hessian, (2, 6))


def _difference(fn: Callable[[Array], Array], x: Array, v: Array, width: float) -> Array:
    h = width * jnp.maximum(jnp.max(jnp.abs(x)), 1) * reciprocal(jnp.max(jnp.abs(v)))
    ahead, behind = lax.map(lambda h: fn(x + h * v), jnp.stack([h, -h]))
    return (ahead - behind) * reciprocal(2 * h)


def matrix_free_survey(
    objective: Objective,
    x: Array,
    size: Array,
    zero_level: Array,
    mode: str | None,
    *,
    derivative_free: bool = False,
) -> Survey:
    """The counterpart of `dense_survey`, in O(m + n) memory."""
    eps, zeros, no = objective.eps(x), jnp.zeros_like(x), jnp.array(False)
    if derivative_free:
        products = _symmetric_products(objective, x)
    else:
        products = _exact_products(objective, x, mode)
    residual, (per_product, per_hessian) = products.residual, products.evaluations
    weights = jnp.ones_like(residual) if objective.scalar else residual

    def along_x(index: Array) -> Array:
        # With random signs, terms cancel by chance only. Unequal sizes remove that chance.
        sizes = 1 + 0.3 * jnp.sin(jnp.arange(x.size, dtype=x.dtype))
        return products.forward(x * sizes * random_signs(index, x))

    reach = root_mean_square(along_x, residual, _REACH_SAMPLES)
    is_zero = jnp.all(jnp.abs(residual) <= zero_level * reach) & (not objective.scalar)

    def measure(survey: Survey) -> Survey:
        grad = products.backward(weights)
        nfev, is_symmetric = survey.nfev + per_product, survey.is_symmetric
        if derivative_free:
            u, v = jnp.sin(jnp.arange(1, x.size + 1, dtype=x.dtype) ** 2), random_signs(0, x)
            ju, jv = lax.map(products.forward, jnp.stack([u, v]))
            terms = norm(v * ju) + norm(u * jv)
            # Where J itself is 0, its differences are rounding errors.
            errors = 100 * eps ** (2 / 3) * norm(residual)
            is_symmetric = jnp.abs(dot(v, ju) - dot(u, jv)) <= 10 * eps ** (1 / 3) * terms + errors
            scale, nfev = jnp.ones_like(x), nfev + 2 * per_product
        elif objective.scalar:
            scale = jnp.ones_like(x)
        else:
            scale = column_norms(products.backward, residual, x)
        free = objective._free(x, grad)
        inverse = jnp.where(free, reciprocal(scale), 0)

        def times(v: Array) -> Array:
            return inverse * products.hessian(inverse * v)

        found = _conjugate_gradients(times, -grad * inverse, size, eps)
        return survey._replace(
            grad=grad,
            free=free,
            scale=scale * jnp.sqrt(found.largest),
            step=found.step * inverse,
            decrement=found.decrement,
            weakest=found.weakest * inverse * lax.rsqrt(found.largest),
            bend=found.least / found.largest,
            is_weak=found.least <= eps * found.largest,
            is_symmetric=is_symmetric,
            nfev=nfev + per_hessian * found.products,
        )

    noise = size * norm(weights * (eps * reach) / size)
    nothing, nfev = jnp.zeros_like(noise), count(per_product * _REACH_SAMPLES)
    blank = Survey(
        zeros, zeros == 0, zeros, zeros, nothing, zeros, nothing, no, noise, is_zero, ~no, nfev,
        count(0),
    )  # fmt: skip
    return when(~is_zero, measure, blank)


class _Krylov(NamedTuple):
    step: Array
    remainder: Array
    direction: Array
    decrement: Array
    weakest: Array
    least: Array  # the least and the largest curvature met
    largest: Array
    products: Array
    done: Array


def _conjugate_gradients(times: Callable, b: Array, size: Array, eps: float) -> _Krylov:
    """Solve Hp = b until it is solved, or H is indefinite, or the decrease is plainly large.

    A faint random part in b makes the iteration meet the curvature that b alone would miss.
    """
    faint = jnp.maximum(0.01 * norm(b), eps * jnp.sqrt(size)) * b.size**-0.5
    seeded = b + faint * random_signs(1, b) * jnp.linspace(0.5, 1, b.size, dtype=b.dtype)
    unit = norm(seeded)

    def iterate(state: _Krylov) -> _Krylov:
        direction, squared = state.direction, dot(state.remainder, state.remainder)
        image = times(direction)
        form = dot(direction, image)
        curvature = form / dot(direction, direction)
        largest = jnp.fmax(state.largest, jnp.abs(curvature))
        flat = ~(curvature > 16 * eps * largest)
        length = jnp.where(flat, 0, squared / form)
        remainder = state.remainder - length * image
        left = dot(remainder, remainder)
        # With no curvature to stop it, a slope is worth a step as long as any met so far.
        length = jnp.where(flat, squared / (dot(direction, direction) * largest), length)
        decrement = state.decrement + (length * unit) * (squared * unit) / 2
        done = flat | (left <= 1e-8) | ~(decrement <= 0.01 * size)
        return _Krylov(
            step=state.step + length * unit * direction,
            remainder=remainder,
            direction=remainder + left / squared * direction,
            decrement=decrement,
            weakest=jnp.where(curvature < state.least, direction / norm(direction), state.weakest),
            least=jnp.fmin(state.least, curvature),
            largest=largest,
            products=state.products + 1,
            done=done | (state.products + 1 >= min(3 * b.size, _MAX_PRODUCTS)),
        )

    zero, start = jnp.zeros_like(size), seeded / unit
    tiny = zero + jnp.finfo(b.dtype).tiny
    first = _Krylov(0 * b, start, start, zero, start, zero + jnp.inf, tiny, count(0), zero > 0)
    return while_loop(lambda state: ~state.done, iterate, first)
