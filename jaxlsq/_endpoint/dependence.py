"""A gauge, found without a QR factorization, so that a whole batch can look for one at once.

Elimination on JᵀJ shows which columns of J seem to depend on the others. If they do so at every
point, their parameters add nothing: a minimum over the others is a minimum over all (the constant
rank theorem). JᵀJ has only half the digits, so that is then checked on J itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.control import fori_loop
from .._base.linalg import (
    add_diagonal,
    diagonal,
    dot,
    half_inverse,
    inverse_cholesky,
    matmul,
    matvec,
    outer,
    product,
    reciprocal,
    rescale,
    restrict,
)
from .._objectives.objective import Objective
from .._objectives.products import random_vector
from .factors import equilibrate
from .point import ENTRY_ROUNDINGS
from .rank import count_rows, is_local, reach_of

LEAST_PIVOT = 100  # times ε: below this, Cholesky's method has not two digits left
# The share of x by which a generic point differs from it. Terms that have merged, as two
# exponentials of nearly one rate, need the second to come apart.
_NEARBY, _FARTHER = 0.1, 0.6
# Unlike a gauge, such terms leave further singular values below this. Both were tuned on Osborne's
# first problem in float32.
CLEAR_OF_NULL = 0.02
_REFINEMENTS = 2  # of a null vector: the first solves for it, the second takes up that one's errors


class Dependence(NamedTuple):
    is_dependent: Array  # the columns of J that are combinations of the others
    null: Array  # in the row of each, its null vector. The other rows are 0


def find_dependence(gram: Array, free: Array, eps: float) -> Dependence:
    """Cholesky's method on [JᵀJ I] with the largest pivot first, until only noise is left."""
    n, units = len(gram), reciprocal(jnp.sqrt(diagonal(gram)))
    places = np.arange(n, dtype=np.int32)

    def clear_column(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, left = carry
        pivots = jnp.where(left, diagonal(table[:, :n]), 0)
        pivot = jnp.max(pivots)
        place = jnp.min(jnp.where(pivots == pivot, places, n))  # `argmax` does not vectorise
        is_taken = (places == place) & (pivot > LEAST_PIVOT * eps)
        row, left = jnp.sum(jnp.where(is_taken[:, None], table, 0), axis=0), left & ~is_taken
        return table - outer(jnp.where(left, row[:n] * reciprocal(pivot), 0), row), left

    table = jnp.hstack([restrict(rescale(gram, units), free), jnp.eye(n, dtype=gram.dtype)])
    table, left = fori_loop(n, clear_column, (table, free))
    # Another choice of units could make the rounding errors in a null vector its largest entries.
    counts = left[:, None] & (jnp.abs(table[:, n:]) > LEAST_PIVOT * eps)
    return Dependence(left, jnp.where(counts, table[:, n:] * units[None, :], 0))


def without_null_space(null: Array, vectors: Array) -> tuple[Array, Array]:
    """The columns of `vectors` less their parts along the null vectors, and a condition number."""
    squares = jnp.sum(null**2, axis=1)
    null *= reciprocal(jnp.sqrt(squares))[:, None]
    half = inverse_cholesky(add_diagonal(product(null, null.T), (squares == 0).astype(null.dtype)))
    basis = product(half, null)
    return vectors - product(basis.T, product(basis, vectors)), jnp.sum(half**2)


def generic_point(
    objective: Objective, x: Array, sizes: Array, free: Array, may_have_merged: Array
) -> Array:
    """A point beside x, without its coincidences. `sizes` stand in for entries that are 0."""
    # Multiples of the golden ratio keep neighbours far apart, so terms that have merged separate.
    wobble = (2 * (np.arange(1, x.size + 1) * (5**0.5 - 1) / 2 % 1) - 1).astype(x.dtype)
    nearby = x + jnp.where(may_have_merged, _FARTHER * wobble, _NEARBY * wobble) * jnp.where(
        x != 0, x, sizes
    )
    # What a bound holds stays there, and nothing else may land on one.
    return jnp.where(free & ~objective.on_bound(nearby), nearby, x)


def is_gauge(objective: Objective, points: Array, is_dependent: Array, free: Array) -> Array:
    """Whether, at each point, the other columns of J make up a random sum of the dependent ones."""
    kept, eps = free & ~is_dependent, objective.eps(points)

    def test(index: Array, holds: Array) -> Array:
        x = points[index]
        over_rows = objective.prepare_rows(lambda rows, x: rows.jacobian(x)[1], x)
        gram = over_rows(lambda jacobian: matmul(jacobian.T, jacobian))
        columns = jnp.sqrt(diagonal(gram))
        half, units = half_inverse(gram, columns, kept)[0], reciprocal(columns)

        def refine(_: Array, v: Array) -> Array:
            pulled = over_rows(lambda jacobian: matmul(matmul(jacobian, v), jacobian))
            return v - matvec(half, matvec(half.T, pulled))

        first = jnp.where(is_dependent, random_vector(0, x) * units, 0)
        null = fori_loop(_REFINEMENTS, refine, first, like=holds)

        def excess(jacobian: Array) -> Array:
            """Of J·null over its rounding error."""
            image, terms = matmul(jacobian, null), matmul(jnp.abs(jacobian), jnp.abs(null))
            # Or a direction that only light rows see would pass for one that none does.
            weights = equilibrate(terms) ** 2
            return dot(weights, image**2 - (ENTRY_ROUNDINGS * eps * terms) ** 2)

        # Columns that have faded on most rows may be dependent only for that reason.
        rows = over_rows(lambda jacobian: count_rows(objective, jacobian, columns))
        holds &= ~jnp.any(is_dependent & is_local(reach_of(rows)))
        # A column of zeros is no gauge's: its parameter may act elsewhere, as on a plateau.
        return holds & (over_rows(excess) < 0) & jnp.all(~free | (units > 0))

    return fori_loop(len(points), test, jnp.array(True), like=(points, is_dependent))
