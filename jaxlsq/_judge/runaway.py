"""Runs that follow a valley to infinity, where the cost settles but the parameters never do."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._control import select
from .._linalg import least_pivot, reciprocal
from .._objective import Objective
from .._result import Record
from .survey import Survey
from .tolerances import is_coarse

_PROGRESS = 5e-3  # a fall of the cost by this share is a milestone
_PATIENCE = 25  # evaluations without one


class Milestone(NamedTuple):
    """The last iterate that made real progress."""

    cost: Array
    size: Array
    nfev: Array

    @staticmethod
    def at(record: Record) -> "Milestone":
        return Milestone(record.cost, jnp.abs(record.x), record.nfev)

    def update(self, record: Record, first_cost: Array) -> "Milestone":
        stake = jnp.minimum(record.cost, first_cost - record.cost)
        return select(record.cost < self.cost - _PROGRESS * stake, Milestone.at(record), self)

    def is_left_behind(self, record: Record, x0: Array) -> Array:
        """Whether a parameter far beyond its start keeps growing, with nothing to show for it."""
        grows = jnp.abs(record.x) > jnp.maximum(1.5 * self.size, 10 * jnp.abs(x0))
        return (record.nfev - self.nfev >= _PATIENCE) & jnp.any(grows & (x0 != 0))


def has_run_away(objective: Objective, x0: Array, record: Record, survey: Survey) -> Array:
    """Whether x is so far along a valley to infinity that rounding hides the slope.

    There the valley looks like a redundant parameter. But a parameter in it has grown a lot, and
    either J has lost a rank that it had at the start, or the way was long.
    """
    assert survey.singular is not None and survey.pivot is not None and survey.flattest is not None
    eps, x = objective.eps(x0), record.x

    def pivot_at(point: Array) -> Array:
        factor = objective._linearize(point, qr=True).factor
        assert factor is not None
        return least_pivot(factor, survey.free)

    growth = jnp.abs(x * reciprocal(x0))
    slowly = (record.nit > 10) & (growth > 1000) & (survey.singular < 1000 * eps)
    suddenly = jnp.any((growth > 100) & (survey.singular < min(eps ** (1 / 3), 3e-4)))
    # In float32 the slope is hidden much sooner, wherever two terms of a model have all but merged.
    merged = (survey.flattest < 100 * eps) & (jnp.min(survey.singular) < 100 * eps) & is_coarse(eps)
    nearby = objective._clip(x * jnp.linspace(0.5, 1, x.size, dtype=x.dtype))
    elsewhere = pivot_at(jnp.where(suddenly, x0, nearby))
    lost_rank = (suddenly | merged) & (elsewhere > 100 * jnp.maximum(survey.pivot, eps))
    return jnp.any(slowly) | lost_rank
