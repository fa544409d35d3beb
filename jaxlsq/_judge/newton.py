"""Newton's method with the model of the end point, which also tests that model.

It takes the last digits that a method left: beside a heavy curved row, a trust region's steps are
lost in the cost's noise long before x is. And a Hessian that is the same at two points, which
differ by at least x's own rounding error, gives a derivative that can be trusted.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.control import count, select, while_loop
from .._base.linalg import dot, finite, norm, reciprocal
from .._endpoint.inverses import Inverse
from .._endpoint.point import EndPoint, Rank
from .._objectives.objective import Objective
from .._objectives.tolerances import ROUNDINGS, resolution
from .saturation import has_contracted, trials_to_widen, widened

_MAX_POINTS = 10
# A step that leaves a heavy row's valley is made good by the next. So the search outlasts this
# many points that are no better.
_PATIENCE = 2
_NEAR = 0.3  # the share of ‖Dx‖ + ‖r‖ beyond which a step is not for Newton's method to take
_SETTLED = 2  # times a sample of x's rounding error: a step that is no more than that
_AGREEMENT = 0.01  # of two samples of H⁻¹ᐟ², so about twice that of the derivative


class Refined(NamedTuple):
    x: Array
    point: EndPoint  # there, with the counts of all points
    inverse: Inverse | None  # of its Hessian, if the derivative is to have it
    is_steady: Array  # whether the model is the same at a neighbouring point
    is_settled: Array  # whether Newton's step is down to x's own rounding error
    elsewhere: Rank  # at the point to compare with, if one was needed, and else at x
    contracted: Array  # the parameters of a part of the model that fits single points


# What a visit is for: to find a better point, only to compare the model, or to compare the rank.
_STEP, _CHECK, _ELSEWHERE, _DONE = range(4)


class _Search(NamedTuple):
    best: Refined
    trial: Array
    purpose: Array
    response: Array  # of the last point
    points: Array
    failures: Array  # in a row
    comparisons: Array  # of the rank, so far


def refine(
    measure: Callable[[Array, Array, EndPoint], tuple[EndPoint, Inverse | None]],
    objective: Objective,
    x: Array,
    may_move: Array,
    is_promising: Callable[[EndPoint], Array],
    to_compare: Callable[[Array, EndPoint], tuple[Array, Array]],
    wanted: Array,
    no_inverse: Inverse | None,
) -> Refined:
    """Measure x, and go on from there while the best point `is_promising`.

    One loop visits every point, so that the model stands once in the program. `measure` takes a
    point, whether its rank is all that counts, and the best model so far. After the search come
    the points of `saturation`. `to_compare(x, point)` gives a last one, and whether to visit it.
    `no_inverse` has the form of the inverse that `measure` gives.
    """
    eps = objective.eps(x)

    def visit(search: _Search) -> _Search:
        old, is_first, is_last = search.best, search.points == 0, search.purpose == _ELSEWHERE
        point, inverse = measure(search.trial, is_last, old.point)
        length, size = (norm(point.light_scale * v) for v in (point.step, search.trial))
        grain = _SETTLED * norm(point.light_scale * point.jitter)
        is_settled = point.is_zero | (length <= grain) | is_negligible(point, search.trial, eps)
        agrees = ~is_first & ~is_last & _agree(point, search.response)
        is_better = point.is_zero | ((search.purpose == _STEP) & _is_better(point, old.point, eps))
        is_better = is_first | (may_move & ~is_last & ~old.point.is_zero & is_better)
        new = Refined(search.trial, point, inverse, agrees, is_settled, point.rank, old.contracted)
        best = select(is_better, new, old)
        spent = point.nfev + count(~is_first), point.njev + count(~is_first & may_move)
        best = best._replace(
            point=best.point._replace(
                nfev=old.point.nfev + spent[0], njev=old.point.njev + spent[1]
            ),
            is_steady=best.is_steady | agrees,
            elsewhere=select(is_last, point.rank, best.point.rank),
        )

        is_near = ~point.is_indefinite & (length <= _NEAR * (size + jnp.sqrt(jnp.abs(point.cost))))
        failures = jnp.where(is_better, 0, search.failures + 1)
        # Off a heavy row's valley the rounding errors are large, and make any step look settled.
        is_settled &= best.is_settled | ~may_move
        going = (search.purpose == _STEP) & (is_near | point.is_zero) & is_promising(best.point)
        going &= (
            ~(is_settled & agrees) & (failures <= _PATIENCE) & (search.points + 1 < _MAX_POINTS)
        )
        move = finite(point.step + jnp.where(is_settled, point.jitter, 0))
        other, compares = to_compare(best.x, best.point)
        rank, comparisons = best.point.rank, search.comparisons + count(is_last)
        contracted = is_last & jnp.isfinite(point.cost) & has_contracted(rank, point.rank)
        best = best._replace(contracted=contracted)
        trials = jnp.where(best.point.is_zero, 0, trials_to_widen(rank))
        wider = widened(objective, best.x, rank, comparisons)
        other = jnp.where(comparisons < trials, wider, other)
        needed = jnp.where(jnp.any(contracted), 0, trials + count(compares))
        purpose = jnp.where(comparisons < needed, _ELSEWHERE, _DONE)
        purpose = jnp.where(going, jnp.where(is_settled | ~may_move, _CHECK, _STEP), purpose)
        trial = jnp.where(going, objective.clip(search.trial + move), other)
        counts = search.points + 1, failures, comparisons
        return _Search(best, trial, count(purpose), point.response, *counts)

    no, blank = jnp.array(False), EndPoint.blank(x)
    best = Refined(x, blank, no_inverse, no, no, blank.rank, blank.is_null)
    purpose = jnp.where(wanted, _STEP, _DONE)
    first = _Search(best, x, count(purpose), jnp.zeros_like(x), count(0), count(0), count(0))
    return while_loop(lambda search: search.purpose != _DONE, visit, first).best


def is_negligible(point: EndPoint, x: Array, eps: float) -> Array:
    """Whether Newton's step is so short that it can be taken without a trial."""
    level, moves = resolution(eps), jnp.abs(point.light_scale * point.step)
    # Each parameter counts alone: where large terms cancel, ‖Dx‖ dwarfs those that matter.
    rest = ROUNDINGS * eps * norm(point.light_scale * x) + level * jnp.sqrt(jnp.abs(point.cost))
    return jnp.all(moves <= level * jnp.abs(point.light_scale * x) + rest)


def _is_better(new: EndPoint, old: EndPoint, eps: float) -> Array:
    """Nearer to the minimum, and no higher, both as far as rounding lets one tell."""
    # The cost that x's own rounding adds, which is mostly that of the heavy rows.
    grain = dot(new.scale * new.jitter, new.columns * new.jitter)
    noise = new.noise + old.noise + ROUNDINGS * eps * jnp.abs(old.cost)
    is_nearer = norm(old.light_scale * new.step) < norm(old.light_scale * old.step)
    return is_nearer & (new.cost <= old.cost + jnp.fmin(noise + grain, 4 * noise))


def _agree(point: EndPoint, response: Array) -> Array:
    change = norm(point.light_scale * (point.response - response))
    return change * reciprocal(norm(point.light_scale * point.response)) <= _AGREEMENT
