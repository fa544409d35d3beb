"""Runs that follow a valley to infinity, where the cost settles but the parameters never do.

The thresholds here were tuned on NIST's problems and those of Moré, Garbow and Hillstrom.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.control import select
from .._base.linalg import norm, reciprocal
from .._endpoint.dependence import CLEAR_OF_NULL, generic_point
from .._endpoint.normal_equations import GROWN
from .._endpoint.point import EndPoint, Rank
from .._objectives.objective import Objective
from .._objectives.tolerances import DRIFT, is_coarse
from .._result import Record
from .facts import Outcome

_PROGRESS = 5e-3  # a fall of the cost by this share is a milestone
_PATIENCE = 25  # evaluations without one
_STILL_GROWING = 1.5  # the factor by which a runaway grows in that time
_FAR, _VERY_FAR = 100, 1e3  # times a parameter's start
_OVERSHOT = 1e10  # times its start: a parameter that is on its way back from there is as lost
_LONG_RUN = 50  # steps
_INFLATED = 1e8  # a term's square over the first cost
_INFLUENTIAL = 100  # a term's square over the cost
_REGULAR = 100  # a singular value that is this much larger elsewhere is no gauge's
_MOST_DEPENDENT = 3e-4  # a singular value below which columns have all but merged


class Milestone(NamedTuple):
    """The last iterate that made real progress."""

    cost: Array
    size: Array
    nfev: Array

    @staticmethod
    def at(record: Record) -> "Milestone":
        return Milestone(record.cost, jnp.abs(record.x), record.nfev)

    def update(self, record: Record, first_cost: Array) -> "Milestone":
        # Progress is a share of what is left, or early on of what has been gained.
        stake = jnp.minimum(record.cost, first_cost - record.cost)
        return select(record.cost < self.cost - _PROGRESS * stake, Milestone.at(record), self)

    def runaways(self, record: Record, x0: Array) -> Array:
        """The parameters that keep moving far beyond their start, with nothing to show for it."""
        size, start = jnp.abs(record.x), jnp.abs(x0)
        far = min(max(GROWN, x0.size / 3), _VERY_FAR)  # of many, some start near 0 by chance
        grows = size > jnp.maximum(_STILL_GROWING * self.size, far * start)
        returns = (_STILL_GROWING * size < self.size) & (size > _OVERSHOT * start)
        return (record.nfev - self.nfev >= _PATIENCE) & (grows | returns) & (x0 != 0)


def has_inflated(x0: Array, outcome: Outcome, point: EndPoint) -> Array:
    """Whether a long run has grown terms that cancel, until any residual is a rounding error."""
    x = outcome.record.x
    is_huge = (point.scale * x) ** 2 > _INFLATED * jnp.abs(outcome.first_cost)
    has_grown = (jnp.abs(x) > _VERY_FAR * jnp.abs(x0)) & (x0 != 0)
    return (outcome.record.nit > _LONG_RUN) & jnp.any(is_huge & has_grown)


def drifting(
    x: Array, x0: Array, point: EndPoint, idle: Array, tolerance: Array, eps: float
) -> Array:
    """The parameters that Newton's step still moves far. In a valley it is a third of x or more."""
    is_long = ~idle & (jnp.abs(point.step) > DRIFT * jnp.abs(x))
    # Within a set of equal minima, a long step that gains nothing and leads nowhere is no drift.
    leads_out = (point.step * x > 0) & (jnp.abs(x) > GROWN * jnp.abs(x0))
    drifts = is_long & (leads_out | (point.decrement > tolerance / 100))
    if is_coarse(eps):
        # Rounding can hide the slope of a valley. But then rounding itself moves x that far.
        doubt = point.light_scale * jnp.maximum(jnp.abs(point.step), jnp.abs(point.jitter))
        whole = norm(point.light_scale * x) + jnp.sqrt(jnp.abs(point.cost))
        drifts |= ~idle & (doubt > DRIFT * whole)
    return drifts & ~point.is_confirmed


def unsettled(x: Array, point: EndPoint, is_steady: Array, eps: float, by_cost: bool) -> Array:
    """In float32, the parameters that rounding leaves loose, where the model changes as they move.

    That is the floor of a curved valley. A linear problem is steady, however ill-conditioned.
    `by_cost` is for a dense model of a minimum that is no root, where noise may hide a slope.
    """
    is_loose = jnp.maximum(jnp.abs(point.step), jnp.abs(point.jitter)) > DRIFT * jnp.abs(x)
    if by_cost:
        is_loose |= point.response * jnp.sqrt(2 * point.noise) > DRIFT * jnp.abs(x)
        # On a narrow valley's wall the model curves downward, where no straight probe can follow.
        is_loose |= point.is_indefinite
    is_influential = ((point.scale * x) ** 2 > _INFLUENTIAL * point.cost) & (point.cost > 0)
    return is_loose & is_influential & ~is_steady & is_coarse(eps)


def _has_grown(x: Array, x0: Array, point: EndPoint, eps: float) -> Array:
    """The parameters that are far beyond their start, in a direction that J hardly sees."""
    growth, is_influential = jnp.abs(x * reciprocal(x0)), (point.scale * x) ** 2 > point.cost
    has_grown = (growth > _FAR) & (point.rank.singular < min(eps ** (1 / 3), _MOST_DEPENDENT))
    return has_grown | ((growth > GROWN) & point.is_null & is_influential)


def point_to_compare(
    objective: Objective, x: Array, x0: Array, point: EndPoint, is_dense: bool
) -> tuple[Array, Array]:
    """Where to take one more Jacobian for `compare_rank`, and whether that is needed.

    It is the start if x has grown far beyond that, and else a generic point near x. A sparse
    model costs too much to take the second for every gauge.
    """
    has_grown = _has_grown(x, x0, point, objective.eps(x))
    # A parameter at 0 moves by as much as changes the residual by its own size.
    natural = jnp.where(point.scale > 0, jnp.sqrt(2 * jnp.abs(point.cost)) / point.scale, 1)
    has_merged = jnp.any(point.is_null & ((point.scale * x) ** 2 > _INFLUENTIAL * point.cost))
    has_merged &= jnp.any(~point.is_null & (point.rank.singular < CLEAR_OF_NULL))
    nearby = generic_point(objective, x, jnp.minimum(natural, 1), point.free, has_merged)
    start = jnp.where(point.free & ~objective.on_bound(x0), x0, x)
    other = jnp.where(jnp.any(has_grown), start, nearby)
    return other, jnp.any(has_grown | (point.is_null & is_dense))


def compare_rank(
    x: Array, x0: Array, point: EndPoint, elsewhere: Rank, idle: Array, eps: float
) -> tuple[Array, Array]:
    """Tell a gauge, along which J has the same rank everywhere, from two other cases.

    Returns whether the point is degenerate, with a direction that J sees elsewhere but not here;
    and the parameters that are so far along a valley to infinity that rounding hides its slope.
    """
    has_lost_rank = elsewhere.nullity < point.rank.nullity
    is_degenerate = has_lost_rank & jnp.any(point.is_null)
    is_seen = has_lost_rank | (
        elsewhere.singular > _REGULAR * jnp.maximum(point.rank.singular, eps)
    )
    # In float32, terms that have merged may hide a valley without having grown much.
    is_hidden = point.is_null & ~idle & is_degenerate & is_coarse(eps)
    # The start's rank proves nothing if a part of the model had contracted there. A gauge in a
    # narrow peak looks the same, but is still confined at the end.
    far = jnp.where(point.rank.is_confined, _OVERSHOT, _VERY_FAR)
    is_seen |= jnp.any(elsewhere.is_confined) & (jnp.abs(x) > far * jnp.abs(x0))
    return is_degenerate, (_has_grown(x, x0, point, eps) & is_seen) | is_hidden
