"""The user's problem on flat vectors: the one pytree that is batched and differentiated."""

from __future__ import annotations

import dataclasses
import enum
import functools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.control import vary
from .._base.jaxprs import all_equations, names
from .._base.linalg import SMALL_SYSTEM
from .._base.pytrees import real_vector
from .._batching.lanes import last_width, pool_width
from .._cpu.entries import call_on_entries
from .._cpu.formula import Formula, suits_formula, with_one_slope
from .._cpu.lanes_last import suits_lanes_last
from .._cpu.regions import has_regions
from .._objectives.bounds import Box
from .._objectives.objective import Objective, Tolerances
from .._objectives.rowwise import RowwiseObjective, axis_names
from .._objectives.sparse import SparseObjective
from .._objectives.tolerances import is_coarse
from .._sparse.structure import Structure
from .._tracing.trace import Derivatives, Traced
from .reweighting import reweighted_residual

_BULK_ROWS = 2048  # from here on, fused kernels gain more than their launch costs
# Those with an exponential tail, and those that may hide one.
_SATURATING = names(
    """bessel_i0e bessel_i1e black_box cosh erf erfc exp exp2 expm1 igamma igammac logistic pow
    pure_callback regularized_incomplete_beta sinh tanh"""
)


class Functions(NamedTuple):
    """The user's functions for one number of rows."""

    fun: Traced  # (x, arrays) → (residual, aux), as pytrees
    jac: Traced | None  # (x, arrays) → matrix
    loss: Traced | None  # (residual, f_scale) → robust residual

    def residual(self, x: Array, arrays: list) -> Array:
        return real_vector(self.fun(x, arrays)[0], x.dtype)

    def residual_of_entries(self, entries: tuple[Array, ...], arrays: list) -> Array:
        outputs = call_on_entries(self.fun.jaxpr, self.fun.constants, entries, arrays)
        return real_vector(self.fun.rebuild(outputs)[0], entries[0].dtype)


class Effort(enum.Enum):
    """How much of a solve a program holds."""

    WHOLE = enum.auto()
    FIRST_TRY = enum.auto()  # of an eager call: one round, and the whole program follows if needed
    ONE_ROUND = enum.auto()  # `thorough=False`: nothing follows


@dataclasses.dataclass(frozen=True)
class Form:
    """What is known of a model without its data."""

    n: int
    m: int
    eps: float
    scalar: bool
    jac: str  # "fwd", "rev" or "auto"
    derivatives: Derivatives
    rows: int = 0  # for a rowwise residual: the rows, those of a block, and the arrays with rows
    block_length: int = 0
    has_rows: tuple[bool, ...] = ()
    axis_name: Hashable = None
    pins: bool = False  # whether fixed parameters get no slope, since theirs may be infinite
    effort: Effort = Effort.WHOLE
    structure: Structure | None = None  # if the Jacobian is to be kept sparse

    @property
    def first_round_only(self) -> bool:
        """Whether the examination and the further rounds are left out."""
        return self.effort is not Effort.WHOLE

    @property
    def thorough(self) -> bool:
        """Whether a doubtful end is examined, in this program or in the next."""
        return self.effort is not Effort.ONE_ROUND

    @property
    def rows_held(self) -> int:
        """How many residuals are in memory at a time."""
        return self.m * self.block_length // self.rows if self.rows else self.m

    @property
    def width(self) -> int:
        """How many lanes of a batch to work on at a time."""
        return pool_width(8 * (self.rows_held + self.n) * (self.n + 1))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    whole: Functions
    block: Functions | None
    arrays: list
    f_scale: Array | None
    box: Box | None
    form: Form = dataclasses.field(metadata={"static": True})
    in_bulk: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def pins_gauge(self) -> bool:
        """Whether the quick test looks for a gauge, which takes a while to compile.

        A few solves in float64 leave that to the examination, as does an eager call's first try.
        """
        if self.form.effort is Effort.WHOLE:
            return self.in_bulk or is_coarse(self.form.eps)
        return self.form.effort is Effort.ONE_ROUND

    @property
    def last_width(self) -> int:
        """How many lanes of a large batch to work on across the last axis; 0 if that is no use."""
        form = self.form
        is_plain = all(suits_lanes_last(function.jaxpr) for function in self.whole if function)
        is_small = form.n <= SMALL_SYSTEM and not form.rows and form.structure is None
        entries = (form.m + form.n) * (form.n + 1)
        size = entries * (4 if is_coarse(form.eps) else 8)
        return last_width(size) if is_plain and is_small and has_regions() else 0

    def outputs(self, x: Array) -> list[Array]:
        """The arrays in the residual and the auxiliary output. `whole.fun.rebuild` places them."""
        return self.whole.fun.arrays(self._local(x), self.arrays)

    def with_effort(self, effort: Effort) -> Model:
        return dataclasses.replace(self, form=dataclasses.replace(self.form, effort=effort))

    def inside(self, x: Array) -> Array:
        return x if self.box is None else self._pinned(self.box.inside(x))

    def unpinned(self) -> Model:
        """The model with the slopes of its fixed parameters."""
        return dataclasses.replace(self, form=dataclasses.replace(self.form, pins=False))

    def _pinned(self, x: Array, place: int | slice = slice(None)) -> Array:
        """x[place], with each fixed parameter read from its bound."""
        if self.box is None or not self.form.pins:
            return x
        lower, upper = self.box.lower[place], self.box.upper[place]
        return jnp.where(lower == upper, upper, x)

    def without_given_jacobian(self) -> Model:
        """The model with JAX's own derivatives, if it has any: a given `jac` may be wrong."""
        if self.whole.jac is None or not self.form.derivatives.first:
            return self
        block = self.block and self.block._replace(jac=None)
        return dataclasses.replace(self, whole=self.whole._replace(jac=None), block=block)

    def objective(self, tolerances: Tolerances = Tolerances(), *, whole: bool = False) -> Objective:  # noqa: B008
        """What a method sees. With `whole`, the rows of a device are a single block."""
        form = self.form
        plain = self._objective(self.whole, self.arrays, None, tolerances)
        if not form.rows:
            return plain

        def block(first: Array, keep: Array) -> Objective:
            if whole or self.block is None:
                return plain
            arrays = [
                lax.dynamic_slice_in_dim(array, first, form.block_length) if has_rows else array
                for array, has_rows in zip(self.arrays, form.has_rows, strict=True)
            ]
            return self._objective(self.block, arrays, keep, tolerances)

        length = form.rows if whole else form.block_length
        return RowwiseObjective(
            **vars(plain), block=block, rows=form.rows, length=length, axis_name=form.axis_name
        )

    def _local(self, x: Array) -> Array:
        return vary(x, axis_names(self.form.axis_name))

    def _objective(
        self, functions: Functions, arrays: list, keep: Array | None, tolerances: Tolerances
    ) -> Objective:
        def raw(x: Array) -> Array:
            return functions.residual(self._local(self.inside(x)), arrays)

        def weigh(residual: Array) -> Array:
            if functions.loss is not None:
                residual = functions.loss(residual, self.f_scale)
            if keep is None:
                return residual
            return jnp.where(_spread_over_entries(keep, functions), residual, 0)

        def fun(x: Array) -> Array:
            return raw(x)[0] if self.form.scalar else weigh(raw(x))

        def given_jacobian(x: Array) -> Array:
            assert functions.jac is not None
            matrix = functions.jac(self._local(self.inside(x)), arrays)
            residual = raw(x)
            return jax.jvp(weigh, (residual,), (jnp.ones_like(residual),))[1][:, None] * matrix

        def of_entries(*entries: Array) -> Array:
            entries = tuple(self._pinned(entry, j) for j, entry in enumerate(entries))
            residual = functions.residual_of_entries(entries, arrays)
            return weigh(residual) if functions.loss is None else with_one_slope(weigh)(residual)

        derivatives = self.form.derivatives
        jac: Any = self.form.jac
        if functions.jac is not None:
            jac = given_jacobian
        elif jac == "auto":
            jac = "fwd" if derivatives.forward else "rev"
        form, formula = self.form, None
        if jac == "fwd" and not form.scalar and suits_formula(functions.fun.jaxpr, form.n):
            is_bulk = self.in_bulk or form.rows_held >= _BULK_ROWS
            formula = Formula(
                of_entries,
                lambda x: self._local(self.inside(x)),
                is_bulk,
                is_bulk and not self.last_width,
            )
        objective = Objective(
            fun, jac, form.scalar, self.box, tolerances, form.eps, derivatives.reverse, form.m,
            formula, not form.first_round_only, form.thorough, _may_saturate(functions.fun.jaxpr),
        )  # fmt: skip
        if form.structure is None:
            return objective
        irls = reweighted_residual(functions.fun, functions.loss, self.f_scale, arrays)
        reweighted = None
        if irls is not None and derivatives.reverse and derivatives.second == "fwd":
            reweighted = lambda x: irls(self._local(self.inside(x)))  # noqa: E731
        return SparseObjective(**vars(objective), structure=form.structure, reweighted=reweighted)


@functools.lru_cache(maxsize=256)
def _may_saturate(jaxpr: Any) -> bool:
    return any(equation.primitive.name in _SATURATING for equation in all_equations(jaxpr))


def in_bulk(tree: Any, flag: bool = True) -> Any:
    """The tree, with each model in it told whether it runs on many lanes."""

    def is_model(node: Any) -> bool:
        return isinstance(node, Model)

    def tell(node: Any) -> Any:
        return dataclasses.replace(node, in_bulk=flag) if is_model(node) else node

    return jax.tree.map(tell, tree, is_leaf=is_model)


def _spread_over_entries(per_row: Array, functions: Functions) -> Array:
    """A flag for each row, repeated for each entry that the row has in the flat residual."""
    parts = []
    for leaf in residual_types(functions.fun):
        parts += [jnp.repeat(per_row, math.prod(leaf.shape[1:]))] * (1 + (leaf.dtype.kind == "c"))
    return jnp.concatenate(parts)


def residual_types(fun: Traced) -> list:
    return jax.tree.leaves(fun.rebuild(fun.output_types)[0])
