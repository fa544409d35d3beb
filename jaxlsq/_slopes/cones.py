"""Whether the rule 0·∞ = 0 hides a second derivative at a point.

Take f(‖c‖) at c = 0, the tip of a cone. The chain rule has the term f′(0)·∇²‖c‖, which is 0·∞ for
f = cosh, and its limit is f″(0), not 0. The rule is right for a zero that stays one nearby, as a
weight of 0 or a dropped branch does. It is wrong for one that moves with the norm. A residual that
is itself a norm of 0 has the same term in the cost's Hessian.

Reverse mode cannot tell the two kinds of zero apart, so this is a pass of its own, in forward mode.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxprs_in_params

from .._base.internals import body_of
from .._base.jaxprs import (
    CALLS,
    all_equations,
    as_equation,
    bind,
    names,
    with_equations,
    with_nested,
)
from .._tracing.trace import Traced
from .chain_rule import differentiable, has_slope, unwrapped
from .guard import is_steep, with_finite_slopes
from .squares import is_norm, sum_of_squares

_EXTREMA = names("max min reduce_max reduce_min")
_PRODUCTS = names("div dot_general mul")


def has_second_derivative(fun: Traced, x: Array, arrays: list, direction: Array) -> Array | bool:
    """Whether the guarded rules give the true second derivative of the residual at x.

    If not, the derivative of a solution there must be NaN. For a model that has no root or norm,
    this computes nothing.

    Args:
        fun: Maps `(x, arrays)` to `(residual, aux)`. It must have a forward mode.
        x: The point.
        arrays: The data.
        direction: Unequal numbers for the free parameters, and 0 for the others.
    """
    if (jaxpr := _strict(fun.jaxpr)) is None:
        return True
    strict = Traced(fun.constants, jaxpr, fun.rebuild)

    def along(fn: Callable) -> Callable:
        return lambda x: jax.jvp(fn, (x,), (direction,))[1]

    def residual(x: Array) -> list[Array]:
        leaves = jax.tree.leaves(strict(x, arrays)[0])
        return [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.inexact)]

    return jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in along(along(residual))(x)]))


@functools.lru_cache(maxsize=256)
def _strict(jaxpr: Any) -> Any:
    return _rewrite(jaxpr, False) if any(map(_is_cone, jaxpr.eqns)) else None


def _is_cone(equation: Any) -> bool:
    nested = (e for inner in jaxprs_in_params(equation.params) for e in all_equations(inner))
    return is_steep(equation) or any(map(is_norm, (equation, *nested)))


def _rewrite(jaxpr: Any, after_cone: bool) -> Any:
    """The jaxpr in which no slope that depends on a cone can cancel its infinite tangent."""
    dependent = set(jaxpr.invars if after_cone else ())
    equations = []
    for equation in jaxpr.eqns:
        marked = set(differentiable(equation.invars)) & dependent
        is_cone = _is_cone(equation)
        equations.append(_rewrite_equation(equation, marked, is_cone))
        dependent.update(equation.outvars if marked or is_cone else ())
    return with_equations(jaxpr, equations)


def _rewrite_equation(equation: Any, marked: set, is_cone: bool) -> Any:
    name = equation.primitive.name
    places = [k for k, v in enumerate(equation.invars) if differentiable([v]) and v in marked]
    if is_norm(equation):
        return as_equation(jax.jit(functools.partial(_norm_as_root, equation)), equation)
    if name in CALLS:
        after_cone = bool(marked) or (is_cone and name in ("scan", "while"))
        return with_nested(equation, lambda inner: _rewrite(inner, after_cone))
    if _has_moving_slope(equation, len(places)):
        return as_equation(jax.jit(functools.partial(_passing_on, equation, places)), equation)
    return equation


def _has_moving_slope(equation: Any, marked: int) -> bool:
    """Whether the slope may vanish as slowly as a cone does, if so many operands depend on one."""
    equation = unwrapped(equation)
    if equation.primitive.name == "custom_jvp_call" and len(body_of(equation).eqns) == 1:
        (equation,) = body_of(equation).eqns  # which `guarded` has wrapped
    name = equation.primitive.name
    is_flat = name in _EXTREMA or (name == "integer_pow" and equation.params["y"] > 2)
    return marked > (name in _PRODUCTS) and not is_flat and has_slope(equation)


def _passing_on(equation: Any, places: list[int], *operands: Array) -> list[Array]:
    """The operation plus 0·operand, a plain product, for the operands at these places.

    An infinite tangent of a finite operand so becomes NaN, whatever the slope.
    """

    def extend(output: Array) -> Array:
        for operand in (operands[place] for place in places):
            zero = 0 * jnp.where(jnp.isfinite(operand), operand, 0).real
            output += (zero if zero.shape == output.shape else jnp.sum(zero)).astype(output.dtype)
        return output

    outputs = bind(equation, *operands)
    return [extend(out) if jnp.issubdtype(out.dtype, jnp.inexact) else out for out in outputs]


def _norm_as_root(equation: Any, *operands: Array) -> list[Array]:
    """JAX gives `hypot` and a complex `abs` finite derivatives at 0. Those of a root are not."""
    (norm,) = bind(equation, *operands)
    square = jnp.where(norm == 0, sum_of_squares(*operands), 1).astype(norm.dtype)
    return [jnp.where(norm == 0, with_finite_slopes(jnp.sqrt, square)(square), norm)]
