"""The function to minimise as methods see it: vectors in, vectors out."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.control import vary, varying_axes, when
from .._base.linalg import dot, finite, matmul, norm, reciprocal
from .._batching.lanes import where_needed
from .._cpu.formula import Formula
from .._cpu.fusion import hold
from .._cpu.gram import gram_of_rows, normal_products
from .bounds import Box
from .normal import DenseNormal, Linearization, Normal, factor_of_columns, still_fits

T = TypeVar("T")
Earlier = tuple[Any, Array, Array]  # a JᵀJ, the step from its point, and whether it may be kept

_COSTLY_GRAM = 128  # parameters, from which forming JᵀJ takes most of a step


class Tolerances(NamedTuple):
    """The user's tolerances. None stands for the default, which follows the precision."""

    xtol: Any = None
    ftol: Any = None
    gtol: Any = None

    @property
    def any_given(self) -> bool:
        return any(tolerance is not None for tolerance in self)


@dataclasses.dataclass(frozen=True)
class Objective:
    """A residual r(x) with the cost ½‖r‖², for a method's `init` and `step`.

    Attributes:
        fun: Maps a real vector to a real vector; if `scalar`, to the cost itself.
        jac: "fwd", "rev", or a function that returns the m×n Jacobian.
        scalar: Whether `fun` returns the cost and not a residual.
    """

    fun: Callable[[Array], Array]
    jac: Literal["fwd", "rev"] | Callable[[Array], Array] = "fwd"
    scalar: bool = False

    # The solver fills these in. A user's own loop does without them.
    _box: Box | None = None
    _tolerances: Tolerances = Tolerances()
    _eps: float | None = None
    _reverse_mode: bool = True
    _length: int = 1
    _formula: Formula | None = None  # the same residual, if its columns are cheaper one by one
    _may_be_careful: bool = True
    _thorough: bool = True
    _may_saturate: bool = True

    @property
    def box(self) -> Box | None:
        """The bounds, as vectors `lower` and `upper`, or None."""
        return self._box

    @property
    def tolerances(self) -> Tolerances:
        """The user's `xtol`, `ftol` and `gtol`, each None unless given."""
        return self._tolerances

    @property
    def thorough(self) -> bool:
        """False if no careful round will follow, so that a method should get as far as it can."""
        return self._thorough

    @property
    def may_saturate(self) -> bool:
        """Whether `fun` holds a function whose slope can fade to nothing, as that of exp does."""
        return self._may_saturate

    @property
    def reverse_mode(self) -> bool:
        """Whether JAX can differentiate `fun` in reverse mode."""
        return self._reverse_mode

    @property
    def size(self) -> int:
        """The length of the residual."""
        return self._length

    def eps(self, x: Array) -> float:
        """The rounding unit of the function's values."""
        return self._eps or float(jnp.finfo(x.dtype).eps)

    def residual(self, x: Array) -> Array:
        return self.fun(x)

    def jacobian(self, x: Array) -> tuple[Array, Array]:
        """The residual and its Jacobian."""
        if callable(self.jac):
            return self.fun(x), self.jac(x)
        differentiate = jax.jacfwd if self.jac == "fwd" else jax.jacrev
        jacobian, residual = differentiate(lambda x: (self.fun(x),) * 2, has_aux=True)(x)
        return residual, jacobian

    def cost(self, x: Array) -> Array:
        if self.scalar:
            return self.fun(x)
        return self.sum_rows(lambda rows, x: half_square(hold(rows.fun(x))), x)

    def cost_and_gradient(self, x: Array) -> tuple[Array, Array]:
        def of_rows(rows: Objective, x: Array) -> tuple[Array, Array]:
            if rows.reverse_mode and not callable(rows.jac):
                return jax.value_and_grad(rows.cost)(x)
            value, jacobian = rows.jacobian(x)
            if self.scalar:
                return value, jacobian.reshape(x.shape)
            return half_square(value), matmul(value, jacobian)

        return self.sum_rows(of_rows, x)

    def linearize(
        self, x: Array, careful: Array | None = None, earlier: Earlier | None = None
    ) -> Linearization:
        """The cost, its gradient, and JᵀJ.

        Given the flag `careful`, JᵀJ comes with the factor R of J = QR, which is valid only if the
        flag is true. `earlier` is a tuple of a JᵀJ, the step from its point, and a flag.
        If that is true, a JᵀJ that is costly to form is kept while it still fits.
        """

        def sums_of(rows: Objective, x: Array) -> tuple[tuple, list[Array]]:
            is_worthwhile = rows is self and x.size >= _COSTLY_GRAM
            return rows._normal_equations(x, earlier if is_worthwhile else None)

        def of_rows(rows: Objective, x: Array, factor: Array | None) -> tuple[tuple, Array]:
            sums, columns = sums_of(rows, x)
            blank = jnp.zeros_like(sums[2])
            return sums, where_needed(flag, _extend_factor, (factor, columns), blank)

        if careful is None or not self._may_be_careful:
            cost, grad, gram = self.sum_rows(lambda rows, x: sums_of(rows, x)[0], x)
            return Linearization(cost, grad, DenseNormal(gram))
        flag = jnp.asarray(careful)
        (cost, grad, gram), factor = self.fold_rows(of_rows, x)
        return Linearization(cost, grad, DenseNormal(gram, factor))

    def gram(self, x: Array) -> Array:
        """JᵀJ as a matrix; 0 if `scalar`."""
        if self.scalar:
            return jnp.zeros((x.size, x.size), x.dtype)
        return self.sum_rows(lambda rows, x: rows._normal_equations(x)[0][2], x)

    def blank_normal(self, x: Array) -> Normal:
        """Zeros in the form of the JᵀJ that `linearize` gives, given a flag."""
        zeros = jnp.zeros((x.size, x.size), x.dtype)
        normal = DenseNormal(zeros, zeros)
        return normal if self._may_be_careful else normal.without_factor()

    def _normal_equations(
        self, x: Array, earlier: Earlier | None = None
    ) -> tuple[tuple[Array, Array, Array], list[Array]]:
        """½‖r‖², Jᵀr and JᵀJ, and the rows of [J r]ᵀ in one or more arrays."""
        if self._formula is not None:
            return self._formula.normal_equations(x)
        residual, jacobian = self.jacobian(x)
        if earlier is None:
            return normal_products(jnp.vstack([jacobian.T, residual]))
        columns, residual = hold((jacobian.T, residual))
        multiply = lambda _: gram_of_rows(columns)  # noqa: E731
        normal, step, may_keep = earlier
        gram = when(~(may_keep & still_fits(normal, step, columns)), multiply, normal.gram)
        return (half_square(residual), matmul(columns, residual), gram), [columns, residual]

    def second_order(self, x: Array, mode: str | None) -> Array:
        """Σrᵢ∇²rᵢ, which JᵀJ lacks of the Hessian; the Hessian itself if `scalar`.

        `mode` is how to differentiate the gradient: "fwd", "rev", or None for differences.
        """

        return self.sum_rows(lambda rows, x: rows.weighted_second_order(x, None, mode), x)

    def weighted_second_order(self, x: Array, weights: Array | None, mode: str | None) -> Array:
        """Σwᵢ∇²rᵢ, for one block of rows. The weights are r unless they are given."""
        if mode == "fwd" and self._formula is not None and self._formula.has_second_order(x):
            return self._formula.second_order(x, weights)
        weights = self.weights(self.fun(x)) if weights is None else weights
        if mode is None:
            return self._second_order_by_differences(x, weights)
        inner = jax.grad if self.reverse_mode else jax.jacfwd
        outer = jax.jacfwd if mode == "fwd" else jax.jacrev
        return outer(inner(lambda x: dot(weights, jnp.ravel(self.fun(x)))))(x)

    def pull(self, x: Array, weights: Array) -> Array:
        """Jᵀ·weights, for one block of rows."""
        if not self.reverse_mode or callable(self.jac):
            return matmul(weights, self.jacobian(x)[1].reshape(-1, x.size))
        value, pullback = jax.vjp(lambda x: jnp.ravel(self.fun(x)), x)
        return pullback(vary(weights, varying_axes(value)))[0]

    def _second_order_by_differences(self, x: Array, weights: Array) -> Array:
        jacobian = finite(self.jacobian(x)[1]).reshape(-1, x.size)
        # The width at which a parameter changes the residual by its own size, if x is no guide.
        natural = norm(weights) * reciprocal(jnp.linalg.norm(jacobian, axis=0))
        widths = jnp.maximum(jnp.abs(x), jnp.minimum(natural, 1))
        widths = self.eps(x) ** 0.5 * jnp.where(widths > 0, widths, 1)
        widths = jnp.where(self.clip(x + widths) == x + widths, widths, -widths)

        def column(j: Array) -> Array:
            moved = self.clip(x.at[j].add(widths[j]))
            change = self.jacobian(moved)[1].reshape(jacobian.shape) - jacobian
            return matmul(weights, change) * reciprocal(moved[j] - x[j])

        return lax.map(column, jnp.arange(x.size))

    def weights(self, value: Array) -> Array:
        """The slope of the cost in each entry of a value of `fun`."""
        return jnp.ones_like(value).reshape(1) if self.scalar else value

    def sum_rows(self, fn: Callable[[Objective, Array], T], x: Array) -> T:
        """The sum of `fn(rows, x)` over blocks of the residual's rows."""
        return self.fold_rows(lambda rows, x, _: (fn(rows, x), None), x, with_factor=False)[0]

    def prepare_rows(self, prepare: Callable[[Objective, Array], Any], x: Array) -> Callable:
        """A function that sums `fn(prepare(rows, x))` over the blocks, for any `fn` it is given.

        Rows that are a single block are prepared once, for all such sums.
        """
        prepared = prepare(self, x)
        return lambda fn: fn(prepared)

    def fold_rows(
        self, fn: Callable, x: Array, *, with_factor: bool = True, stack: tuple[int, ...] = ()
    ) -> tuple[Any, Any]:
        """Fold `fn(rows, x, factor)` over blocks of rows. It returns sums and the next factor.

        The factor is the n×n triangle of a QR factorization of the rows so far, or None at first.
        It has the leading axes `stack`. Here all rows are one block. `rowwise` overrides this.
        """
        return fn(self, x, None)

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return x if self.box is None else self.box.clip(x)

    def on_bound(self, x: Array) -> Array:
        """Which parameters are on a bound, whether or not it holds them."""
        return jnp.zeros(x.shape, bool) if self.box is None else self.box.active_mask(x) != 0

    def free(self, x: Array, grad: Array) -> Array:
        """Which parameters no bound holds."""
        return jnp.ones(x.shape, bool) if self.box is None else ~self.box.holds(x, grad)


def _extend_factor(args: tuple[Array | None, list[Array]]) -> Array:
    factor, columns = args[0], jnp.vstack(args[1])[:-1]
    return factor_of_columns(columns if factor is None else jnp.hstack([factor.T, columns]))


def half_square(residual: Array) -> Array:
    return dot(residual, residual) / 2
