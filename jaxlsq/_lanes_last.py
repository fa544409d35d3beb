"""`jax.vmap` with the lanes as the last axis.

`jax.vmap` moves the lanes to the front at the first broadcast. Arithmetic on vectors of 4 numbers
then runs along those 4, where the CPU cannot vectorise it. Here a function's jaxpr is evaluated
with the lanes kept last. Any operation without a rule below goes through `jax.vmap` as usual.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from ._control import while_loop

FIRST, LAST = 0, -1

_ELEMENTWISE = {
    *("abs", "add", "div", "integer_pow", "max", "min", "mul", "neg", "rsqrt", "sign", "sqrt"),
    *("square", "sub", "eq", "ge", "gt", "le", "lt", "ne", "is_finite", "and", "not", "or"),
    *("convert_element_type", "select_n"),
}
_REDUCTIONS = {"reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"}


def keep_lanes_first(fn: Callable, *args: Any) -> Any:
    """`fn(*args)`, marked as work on long vectors, for which `jax.vmap` is the better."""

    def lanes_first(*args: Any) -> Any:
        return fn(*args)

    return jax.jit(lanes_first)(*args)


class _Value(NamedTuple):
    array: Array
    axis: int | None  # of the lanes

    def on(self, axis: int, lanes: int) -> Array:
        """The array with its lanes on this axis."""
        if self.axis is not None:
            return jnp.moveaxis(self.array, self.axis, axis)
        shape = jnp.shape(self.array)
        spread = (lanes, *shape) if axis == FIRST else (*shape, lanes)
        return jnp.broadcast_to(jnp.expand_dims(self.array, axis), spread)


def vmap_last(fn: Callable, in_axes: tuple, out_axes: Any, lanes: int) -> Callable:
    """Like `jax.vmap`, for axes that are FIRST, LAST or None."""

    def axes_of(prefix: Any, tree: Any) -> list:
        is_axis = lambda node: node is None or isinstance(node, int)  # noqa: E731
        spread = lambda axis, part: [axis] * len(jax.tree.leaves(part))  # noqa: E731
        return jax.tree.leaves(jax.tree.map(spread, prefix, tree, is_leaf=is_axis), is_axis)

    def mapped(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        values = [*map(_Value, leaves, axes_of(in_axes, args))]
        lane = [
            array if axis is None else lax.index_in_dim(array, 0, axis % array.ndim, False)
            for array, axis in values
        ]
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*jax.tree.unflatten(structure, lane))
        outputs = zip(_evaluate(closed, values, lanes), axes_of(out_axes, shapes), strict=True)
        placed = [output.on(axis, lanes) for output, axis in outputs]
        return jax.tree.unflatten(jax.tree.structure(shapes), placed)

    return mapped


def _evaluate(closed: Any, inputs: Sequence[_Value], lanes: int) -> list[_Value]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.constvars, (_Value(c, None) for c in closed.consts), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> _Value:
        dtype = variable.aval.dtype
        if isinstance(variable, Literal):
            return _Value(jnp.asarray(variable.val, dtype), None)
        return known[variable]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [*map(read, equation.invars)], lanes)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [*map(read, jaxpr.outvars)]


def _apply(equation: Any, inputs: list[_Value], lanes: int) -> list[_Value]:
    name, params = equation.primitive.name, equation.params
    if all(value.axis is None for value in inputs):
        return [_Value(out, None) for out in _bind(equation, *(value.array for value in inputs))]
    if name == "jit" and params["name"] != "lanes_first":
        return _evaluate(params["jaxpr"], inputs, lanes)
    if name == "while":
        return _while(params, inputs, lanes)
    if name == "optimization_barrier":
        arrays = lax.optimization_barrier([value.on(LAST, lanes) for value in inputs])
        return [_Value(array, LAST) for array in arrays]

    if name in _ELEMENTWISE | _REDUCTIONS | {"broadcast_in_dim", "reshape", "squeeze"}:
        shape = (*equation.outvars[0].aval.shape, lanes)
        arrays = [value.on(LAST, lanes) for value in inputs]
        if name in _ELEMENTWISE:
            arrays = [jnp.broadcast_to(array, shape) for array in arrays]
        if name == "broadcast_in_dim":
            kept = (*params["broadcast_dimensions"], len(shape) - 1)
            return [_Value(lax.broadcast_in_dim(arrays[0], shape, kept), LAST)]
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return [_Value(arrays[0].reshape(shape), LAST)]
        if name != "reshape":
            return [_Value(_bind(equation, *arrays)[0], LAST)]

    axis = LAST if name == "slice" else FIRST
    arrays = [value.array if value.axis is None else value.on(axis, lanes) for value in inputs]
    axes = [None if value.axis is None else axis for value in inputs]
    outputs = jax.vmap(functools.partial(_bind, equation), axes, axis)(*arrays)
    return [_Value(output, axis) for output in outputs]


def _bind(equation: Any, *arrays: Array) -> list[Array]:
    primitive = equation.primitive
    outputs = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def _while(params: dict, inputs: list[_Value], lanes: int) -> list[_Value]:
    """Loop until every lane has ended. One that has keeps its carry."""
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def call(jaxpr: Any, constants: list[_Value], carry: list[Array]) -> list[Array]:
        outputs = _evaluate(jaxpr, [*constants, *(_Value(leaf, LAST) for leaf in carry)], lanes)
        return [output.on(LAST, lanes) for output in outputs]

    def running(carry: list[Array]) -> Array:
        return call(params["cond_jaxpr"], inputs[:first], carry)[0]

    def turn(carry: list[Array]) -> list[Array]:
        going, updated = running(carry), call(params["body_jaxpr"], inputs[first:second], carry)
        return [
            jnp.where(jnp.broadcast_to(going, new.shape), new, old)
            for new, old in zip(updated, carry, strict=True)
        ]

    start = [value.on(LAST, lanes) for value in inputs[second:]]
    return [_Value(leaf, LAST) for leaf in while_loop(lambda c: jnp.any(running(c)), turn, start)]
