"""The rank of J, and the parameters that may have lost theirs by acting on too few rows."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.control import count, fori_loop, vary, varying_axes
from .._base.indices import add_up, pick
from .._base.linalg import dot, finite, norm, reciprocal, triangular_factor
from .._objectives.objective import Objective, half_square
from .._objectives.rowwise import RowwiseObjective
from .._sparse.normal import SparseNormal
from .factors import Decomposition, Factors, column_norms, decompose
from .point import SHARE, Rank

_LOCAL = 0.5  # the share of the rows that two points have, of the four that a peak needs
_FAINT = 1e-4  # of ‖r‖: a change that alters the cost by less than a stall may leave
_NEARLY_NULL = 0.01  # a singular value above this is faint only for a parameter near 0
_FIRM = 0.01  # of the curvature that S has where the residuals under a parameter are typical
_FEW = 6  # parameters: as many as a skewed peak has, and the floor under it


def _row_flags(objective: Objective, entries: Array, sizes: Array) -> list[Array]:
    """1 for the entries of J that count beside their columns' sizes, and for those that might.

    A tail that is not exponential never reaches 0, so there a 0 is part of J's pattern.
    """
    acts = jnp.abs(entries) > objective.eps(entries) ** 0.5 * sizes
    # Not a constant, whose sums XLA would work out at great length while it compiles.
    might = ~jnp.isnan(entries) if objective.may_saturate else entries != 0
    return [flags.astype(entries.dtype) for flags in (acts, might)]


def count_rows(objective: Objective, jacobian: Array, sizes: Array) -> Array:
    """For each column, how many rows it acts on, and how many it might."""
    flags = _row_flags(objective, jacobian, sizes[None])
    return jnp.stack([jnp.sum(each, axis=0) for each in flags])


def reach_of(rows: Array) -> Array:
    """The share of the rows that a parameter acts on, from the sums of `count_rows`."""
    return jnp.where(rows[1] > 0, rows[0] / rows[1], 1)


def is_local(reach: Array) -> Array:
    """Whether a parameter with this reach may have saturated on the other rows."""
    return reach <= _LOCAL


def _is_faint(singular: Array, term: Array, cost: Array) -> Array:
    """Whether the others can make up for so much of a parameter's `term` that little shows in r."""
    is_hidden = singular * jnp.abs(term) <= _FAINT * jnp.sqrt(2 * jnp.abs(cost))
    return is_hidden & (singular <= _NEARLY_NULL)


def is_firm(length: Array, term: Array, cost: Array) -> Array:
    """Whether S holds a parameter where J does not. It cannot on rows that are fitted exactly.

    `length` is the parameter in the norm of H, with the others free to follow it.
    """
    residual = jnp.sqrt(2 * jnp.abs(cost))
    return length**2 > _FIRM * residual * (jnp.abs(term) + residual)


def dense_rank(svd: Decomposition, rows: Array, terms: Array, cost: Array, suspect: Array) -> Rank:
    """`rows` are from `count_rows`, and `terms` are the parameters times their columns' norms."""
    shares = jnp.abs(svd.vectors) > SHARE
    plain, light = jnp.min(jnp.where(shares, svd.singular[:, :, None], 1), axis=1)
    is_loose = (light <= svd.noise) | _is_faint(plain, terms, cost)
    nullity, reach = count(jnp.sum(svd.is_null.astype(terms.dtype))), reach_of(rows)
    return Rank(nullity, light, plain, reach, suspect & is_loose & is_local(reach))


def sparse_rank(
    objective: Objective,
    normal: SparseNormal,
    x: Array,
    cost: Array,
    free: Array,
    pins: tuple[Array, Array],
    spread: Array,
    shift: Array,
) -> tuple[Rank, Array]:
    """The rank, and the parameters that have a part in a gauge.

    `pins` are the columns that were found dependent, and a null vector or 0. `spread` is a sample
    of (JᵀJ + diag(shift))⁻¹ᐟ², where `shift` stands for an S that dwarfs its column. A parameter's
    reach is among the rows of its pattern.
    """
    (is_dependent, null), columns, eps = pins, jnp.sqrt(normal.squares), objective.eps(x)
    flags = _row_flags(objective, normal.entries, pick(columns, normal.columns))
    reach = reach_of(jnp.stack([add_up(each, normal.columns, x.size) for each in flags]))
    is_idle = free & (columns == 0)
    parts, singular = jnp.abs(columns * null), 1 / jnp.abs(columns * spread)
    singular = jnp.where(shift > 0, columns / jnp.sqrt(shift), singular)
    is_null = parts > eps**0.5 * jnp.max(parts)
    is_loose = _is_faint(singular, columns * x, cost)
    # Where S has spoiled the null vector, any parameter may have a part in it.
    is_loose |= is_idle | is_null | (jnp.any(is_dependent) & ~jnp.any(is_null))
    is_confined = free & is_loose & is_local(reach)
    nullity = jnp.sum(is_dependent | is_idle, dtype=jnp.int32)
    singular = jnp.where(is_confined, jnp.fmin(singular, 1), 1)
    # These two lead to a search for runaways. In a bundle, some points always are, and do no harm.
    pivots = jnp.where(is_dependent & objective.may_saturate, normal.floor**0.5, jnp.ones_like(x))
    return Rank(nullity, pivots, singular, reach, is_confined), is_null & objective.may_saturate


def rank_of_few(objective: Objective, x: Array, parts: Array, free: Array) -> tuple[Rank, Array]:
    """The same for the few columns with the largest `parts`, where J is too large to form."""
    chosen, eps = lax.top_k(jnp.where(free, parts, -1), min(_FEW, x.size))[1], objective.eps(x)

    def of_block(block: Objective, few: Array, triangle: Array | None) -> tuple[tuple, Array]:
        residual, columns = _columns(block, few)
        rows = [count_rows(objective, column, jnp.max(jnp.abs(column))) for column in columns]
        sums = jnp.stack(rows, axis=1), half_square(residual)
        return sums, triangular_factor(triangle, _gram_schmidt(columns))

    (rows, cost), triangle = _with_only(objective, x, chosen).fold_rows(of_block, x[chosen])
    # So few columns say nothing of a row's weight, so J stands for its equilibrated form too.
    factors = Factors(jnp.stack([triangle] * 2), jnp.zeros_like(triangle, shape=(2, len(chosen))))
    (columns, _), scales = column_norms(factors, eps)
    svd = decompose(factors, scales, free[chosen], eps, objective.size)
    few, blank = dense_rank(svd, rows, columns * x[chosen], cost, free[chosen]), Rank.blank(x)
    rank = Rank(
        few.nullity, *(a.at[chosen].set(b) for a, b in zip(blank[1:], few[1:], strict=True))
    )
    return rank, rank.singular <= svd.noise


def _columns(block: Objective, x: Array) -> tuple[Array, list[Array]]:
    """r and the columns of J, each in an array of its own: no array is to be larger than r."""
    residual, forward = jax.linearize(lambda x: jnp.ravel(block.fun(x)), x)

    def add(index: Array, columns: list[Array]) -> list[Array]:
        unit = (jnp.arange(x.size, dtype=index.dtype) == index).astype(x.dtype)
        column = finite(forward(vary(unit, varying_axes(x))))
        return [jnp.where(index == place, column, old) for place, old in enumerate(columns)]

    return residual, fori_loop(x.size, add, [jnp.zeros_like(residual)] * x.size, like=residual)


def _gram_schmidt(columns: list[Array]) -> Array:
    """The factor R of the matrix with these columns."""
    rows: list[Array] = []
    while columns:
        length = norm(columns[0])
        unit = columns[0] * reciprocal(length)
        parts = [dot(unit, column) for column in columns[1:]]
        columns = [column - part * unit for column, part in zip(columns[1:], parts, strict=True)]
        rows.append(jnp.pad(jnp.stack([length, *parts]), (len(rows), 0)))
    return jnp.stack(rows)


def _with_only(objective: Objective, x: Array, chosen: Array) -> Objective:
    """The residual as a function of the chosen parameters."""
    changes: dict[str, Any] = {"fun": lambda few: objective.fun(x.at[chosen].set(few))}
    if isinstance(objective, RowwiseObjective) and (block := objective.block) is not None:
        changes["block"] = lambda *place: _with_only(block(*place), x, chosen)
    return dataclasses.replace(objective, _formula=None, _box=None, **changes)
