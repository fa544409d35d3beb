"""Roots and quotients whose form shows that they need little or no guard.

The guard triples the operations of a derivative, and one steep operation brings it to all that come
before and after. But √(v·v + 1e-12) never reaches its steep point, and q/‖q‖ has no value there.
"""

import collections
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

from .._base.internals import body_of, function_name, is_library
from .._base.jaxprs import MOVES, all_equations, variables
from .chain_rule import literal_value

# For each operation, the operand at whose 0 it is singular, and the power of that operand by which
# its third derivative divides. A solution's Hessian needs that one, and it must not overflow.
_SINGULAR = {"sqrt": (0, 2.5), "rsqrt": (0, 3.5), "log": (0, 3), "div": (1, 4)}

# A lower bound of an operation's result, from those of its operands.
_LOWER_BOUNDS: dict[str, Callable[..., float]] = {
    **dict.fromkeys([*MOVES, "reduce_max", "reduce_min"], lambda *parts: min(parts)),
    **dict.fromkeys(["abs", "exp"], lambda _: 0.0),
    "add": lambda a, b: a + b,
    "max": max,
    "mul": lambda a, b: a * b if a >= 0 and b >= 0 else -math.inf,
    "reduce_sum": lambda a: 0.0 if a >= 0 else -math.inf,
    "sqrt": lambda a: math.sqrt(max(a, 0)),
}


def regular_equations(jaxpr: Any) -> set[int]:
    """The places of the roots, logarithms and quotients whose operand stays clear of 0."""
    bound_of = _lower_bounds(jaxpr, [-math.inf] * len(jaxpr.invars))

    def is_clear(equation: Any, place: int, power: float) -> bool:
        operand = equation.invars[place]
        least = np.finfo(operand.aval.dtype).max ** (-1 / power) if _is_real(operand) else math.inf
        return bound_of(operand) > least

    return {
        index
        for index, equation in enumerate(jaxpr.eqns)
        if (name := equation.primitive.name) in _SINGULAR and is_clear(equation, *_SINGULAR[name])
    }


def _is_real(variable: Any) -> bool:
    return getattr(variable.aval, "dtype", None) in (np.float32, np.float64)


def _lower_bounds(jaxpr: Any, of_inputs: Sequence[float]) -> Callable[[Any], float]:
    """A function that gives a lower bound on the entries of each variable, −inf if it has none."""
    known = dict(zip(jaxpr.invars, of_inputs, strict=True))

    def bound_of(variable: Any) -> float:
        if not _is_real(variable):
            return -math.inf
        bound = literal_value(variable) if isinstance(variable, Literal) else known.get(variable)
        return bound if bound is not None and math.isfinite(bound) else -math.inf

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [*map(bound_of, equation.invars)]
        if name == "jit":
            body = body_of(equation).jaxpr
            bounds = map(_lower_bounds(body, operands), body.outvars)
            known.update(zip(equation.outvars, bounds, strict=True))
        elif _squared(equation) is not None:
            known[equation.outvars[0]] = 0.0
        elif name in _LOWER_BOUNDS:
            known.update(dict.fromkeys(equation.outvars, _LOWER_BOUNDS[name](*operands)))
    return bound_of


def _squared(equation: Any) -> Any:
    """The variable v, if the equation is v², or v·v along all its axes. Else None."""
    name, params = equation.primitive.name, equation.params
    if name == "square" or (name == "integer_pow" and params["y"] == 2):
        return equation.invars[0]
    if name not in ("mul", "dot_general") or equation.invars[0] is not equation.invars[1]:
        return None
    if name == "dot_general":
        (summed, others), (batch, other_batch) = params["dimension_numbers"]
        has_all_axes = len(summed) + len(batch) == equation.invars[0].aval.ndim
        if not has_all_axes or (*summed, *batch) != (*others, *other_batch):
            return None
    return equation.invars[0]


def normalizing_equations(jaxpr: Any) -> set[int]:
    """The places of the norm and the quotient in each q/‖q‖ whose norm nothing else reads.

    At q = 0 every entry of the quotient is NaN, which no later operation makes finite again, unless
    it selects something else.
    """
    equations = jaxpr.eqns
    maker = {variable: k for k, equation in enumerate(equations) for variable in equation.outvars}
    reads = (variable for equation in equations for variable in variables(equation.invars))
    readers = collections.Counter([*reads, *variables(jaxpr.outvars)])

    def source(variable: Any, through: Sequence[str]) -> int | None:
        """The place of the equation that made it, looking through these operations."""
        if isinstance(variable, Literal) or variable not in maker or readers[variable] > 1:
            return None
        equation = equations[maker[variable]]
        is_passed = equation.primitive.name in through
        return source(equation.invars[0], through) if is_passed else maker[variable]

    def measured_by(root: Any) -> Any:
        """The variable of which the equation is the Euclidean norm, or None."""
        if root.primitive.name == "jit":
            has_root = any(part.primitive.name == "sqrt" for part in all_equations(body_of(root)))
            is_norm = has_root and function_name(root) == "norm" and is_library(root)
            return root.invars[0] if is_norm else None
        square = source(root.invars[0], ["reduce_sum"]) if root.primitive.name == "sqrt" else None
        return None if square is None else _squared(equations[square])

    found: set[int] = set()
    for index, equation in enumerate(equations):
        is_quotient = equation.primitive.name == "div"
        root = source(equation.invars[1], ["broadcast_in_dim"]) if is_quotient else None
        if root is None or equations[root].outvars[0].aval.size > 1:
            continue
        if measured_by(equations[root]) is equation.invars[0]:
            found |= {root, index}
    return found
