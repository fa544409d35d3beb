"""The status of a point that the first-order test did not pass, from fresh derivatives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.control import count, when
from .._base.linalg import dot
from .._endpoint.dense import measure_dense
from .._endpoint.inverses import Curvature, Inverse
from .._endpoint.iterative import measure_matrix_free, measure_sparse
from .._endpoint.point import EndPoint, Precision
from .._endpoint.rank import rank_of_few
from .._objectives.sparse import SparseObjective
from .._objectives.tolerances import (
    DRIFT,
    ROUNDINGS,
    cost_tolerance,
    is_coarse,
    meets_given_tolerances,
    resolution,
)
from .._status import Status
from ..methods._base import Method, avoids_matrices, by_differences
from .facts import Finding, Outcome, Task, cut_short, first_of, hands_over
from .kinks import Kink, descend_kinks, may_have_kinks
from .newton import Refined, is_negligible, refine
from .probes import NEWTON, Doubts, Probed, Rounded, probe, round_to_zero
from .runaway import compare_rank, drifting, has_inflated, point_to_compare, unsettled

_STALL = 1e-7  # the share of the cost that may be left when no method can get at it
_NOISE = 1e-5  # and the share that observed noise may excuse
_NOISE_MARGIN = 8  # of the noise, over the few jumps that show it
_PLENTY = 1e-3  # the share of the cost beyond which a decrease need not be measured in full
_ALL = 0.9  # a step that gains this share of the cost leads to a root
_COSINE = 0.1  # of r and a column of J: near 0 at a minimum, and near 1 on a plateau
_SUSPECT = 0.3  # the entry of the weakest direction from which a parameter is named for a plateau


class _Evidence(NamedTuple):
    point: EndPoint
    probed: Probed
    tolerance: Array  # the decrease that does not count
    is_level: Array  # no gain that counts is predicted
    is_better: Array  # a probe found one
    is_root: Array  # the residual is zero within its observed noise, or within x's tolerance
    is_on_kink: Array  # the probes' lowest point is a minimum on a kink
    is_degenerate: Array  # J is singular here, and not elsewhere
    idle: Array
    faded: Array  # the idle parameters that are not merely near 0
    drifting: Array  # the parameters that are still on their way somewhere
    njev: Array


def is_dense(method: Method, task: Task) -> bool:
    """Whether the model of the end point is made of matrices."""
    form = task.model.form
    is_too_large = avoids_matrices(method, form.n) and form.derivatives.reverse
    return form.structure is None and not (by_differences(method, form) or is_too_large)


def has_kinks(method: Method, task: Task) -> bool:
    """Whether the cost may have kinks, and there is a JᵀJ to follow them with."""
    has_normal = is_dense(method, task) or task.model.form.structure is not None
    return has_normal and not task.model.form.scalar and may_have_kinks(task.model.whole.fun.jaxpr)


def examine(method: Method, task: Task, outcome: Outcome) -> Finding:
    """The status, and the point to return or to go on from."""
    objective, record = task.checked_objective(), outcome.record
    may_move = method.follows_plans & ~outcome.stopped & ~jnp.any(outcome.ran_away)
    may_move &= record.nit < task.max_steps
    refined, rounded = _refine_and_round(method, task, outcome, may_move)
    x, point = refined.x, refined.point
    # Where Newton's method has come to rest, so has the run, even if it was only paused.
    outcome = outcome._replace(halted=outcome.halted | (refined.is_settled & may_move))
    evidence = _gather(method, task, outcome, refined, rounded.fits, may_move)
    status = _status(method, task, outcome, evidence, rounded.fits)
    solved, probed = status == Status.CONVERGED, evidence.probed

    # A step that is safe is taken too, and the result evaluates it.
    # Along a faded column, a step that the model deems negligible may be a leap.
    is_safe = is_negligible(point, x, task.model.form.eps) & ~evidence.faded
    is_safe = (is_safe | point.is_confirmed) & ~point.is_zero
    is_smooth = solved & ~evidence.is_on_kink
    onward = jnp.where(is_smooth, objective.clip(x + is_safe * point.step), probed.best)
    plateau = probed.saturated | evidence.drifting | outcome.ran_away
    suspects = evidence.idle | (point.free & (jnp.abs(point.weakest * point.scale) > _SUSPECT))
    is_lower = probed.cost < record.cost - evidence.tolerance
    is_resolved = point.is_resolved & refined.is_steady & ~evidence.is_degenerate
    yes = jnp.array(True)
    curvature = refined.inverse and Curvature(x, x, refined.inverse, point.scale, point.free, yes)
    return Finding(
        status,
        onward=jnp.where(rounded.fits, rounded.x, onward),
        cost=jnp.where(rounded.fits, rounded.cost, jnp.where(is_smooth, point.cost, probed.cost)),
        is_lower=is_lower & ~solved & ~rounded.fits,
        is_rounded=rounded.fits,
        # A start that is a solution is left as it is.
        is_polished=solved & may_move & ((record.nit > 0) | is_lower),
        is_differentiable=is_smooth & is_resolved,
        plateau=jnp.where(jnp.any(plateau), plateau, suspects),
        nfev=point.nfev + rounded.nfev + probed.nfev + evidence.njev,
        njev=point.njev + evidence.njev,
        curvature=curvature,
    )


def _refine_and_round(
    method: Method, task: Task, outcome: Outcome, may_move: Array
) -> tuple[Refined, Rounded]:
    """The model at the end point, and that point with 0 for the parameters that have vanished."""
    record, objective = outcome.record, task.checked_objective()
    may_round, rounded = _may_round(method, task, outcome), None
    # A point that is about to be rounded off is not worth the hundreds of products of a model.
    if not is_dense(method, task) and task.model.form.structure is None:
        rounded = round_to_zero(objective, record.x, record.cost, outcome.extent, may_round)
    wanted = jnp.array(True) if rounded is None else ~rounded.fits
    refined = _measure(method, task, outcome, may_move, wanted)
    x, point = refined.x, refined.point
    # Far along a valley the terms are so large that any residual passes for a rounding error.
    form, is_lost = task.model.form, has_inflated(task.x0, outcome, point)
    if form.m > form.n:
        is_lost |= jnp.any(unsettled(x, point, refined.is_steady, form.eps, by_cost=False))
    point = point._replace(
        cost=jnp.where(jnp.any(x != record.x), point.cost, record.cost),
        is_zero=point.is_zero & ~is_lost,
    )
    if rounded is None:
        # Heavy rows let a cost fall that far without vanishing. Newton's method rests there.
        is_at_rest = refined.is_settled & (point.decrement < _PLENTY * point.cost)
        may_round &= ~point.is_zero & ~is_at_rest
        rounded = round_to_zero(objective, x, point.cost, outcome.extent, may_round)
    return refined._replace(point=point), rounded


def _gather(
    method: Method,
    task: Task,
    outcome: Outcome,
    refined: Refined,
    is_rounded: Array,
    may_move: Array,
) -> _Evidence:
    """Look into what the model leaves open: a kink, the rank of J, and the lines to probe."""
    objective, form, allowance = (
        task.checked_objective(),
        task.model.form,
        _Allowance(task, outcome),
    )
    x, point, cost = refined.x, refined.point, refined.point.cost
    tolerance, is_asked = allowance.at(x, point)
    stall = jnp.maximum(tolerance, allowance.stall)
    is_sloping = ~(
        point.decrement <= jnp.where(point.is_confirmed & outcome.halted, stall, tolerance)
    )
    is_open = ~point.is_zero & point.is_symmetric & ~is_rounded

    kink = Kink.unknown(x, cost)
    if has_kinks(method, task):
        is_stuck = is_open & is_sloping & ~outcome.stopped & (outcome.record.nit < task.max_steps)
        is_stuck &= outcome.halted | (form.structure is None)  # a sparse run's own steps cost less
        kink = when(is_stuck, lambda _: descend_kinks(objective, x, point, is_stuck), kink)
    # The model and the probes speak for the kink only if that is near.
    is_near = kink.cost >= cost - jnp.where(may_move, jnp.maximum(stall, _PLENTY * cost), stall)
    is_on_kink = (kink.gain <= stall) & (kink.one_sided > stall) & is_near
    is_open &= outcome.halted | ~is_sloping | is_on_kink

    # These could change by a few percent without the cost showing it.
    idle = point.free & ~((DRIFT * point.scale * x) ** 2 > tolerance)
    is_degenerate, escaped = compare_rank(x, task.x0, point, refined.elsewhere, idle, form.eps)
    # On a plateau, S dwarfs the column, or that is far from orthogonal to r. A parameter that is
    # merely near 0 needs no probe.
    is_explained = ~is_sloping & (point.columns > 0) & (point.scale <= 2**0.5 * point.columns)
    is_explained &= jnp.abs(point.grad) <= _COSINE * point.columns * jnp.sqrt(2 * jnp.abs(cost))
    doubts = Doubts(
        is_sloping=is_open & is_sloping & ~is_on_kink,
        is_weak=is_open & (point.is_weak | is_degenerate),
        is_flat=~point.is_indefinite & (form.structure is not None),
        idle=is_open & idle & ~is_explained,
    )
    probed = _with_lower(
        probe(objective, x, task.x0, point, doubts, allowance.size, tolerance), kink
    )

    noise = jnp.minimum(_NOISE_MARGIN * probed.roughness, allowance.most_noise(x, point))
    lenient = jnp.where(outcome.halted | is_on_kink, jnp.maximum(stall, noise), tolerance)
    drifts = drifting(x, task.x0, point, idle, tolerance, form.eps)
    if not form.scalar:
        is_steady = refined.is_steady | point.is_confirmed
        drifts |= unsettled(x, point, is_steady, form.eps, by_cost=is_dense(method, task))
    drifts &= ~is_on_kink
    leads_to_root = (is_asked | refined.is_settled) & (point.decrement >= _ALL * cost)
    return _Evidence(
        point,
        probed,
        tolerance=lenient,
        is_level=(point.decrement <= lenient) | is_on_kink,
        is_better=probed.cost < jnp.where(is_on_kink, kink.cost, cost) - lenient,
        is_root=(noise >= cost / 2) | leads_to_root,
        is_on_kink=is_on_kink,
        is_degenerate=is_degenerate,
        idle=idle,
        faded=idle & ~is_explained,
        drifting=drifts | escaped | refined.contracted,
        njev=kink.nfev,
    )


class _Allowance:
    """How much of a decrease may be left at a solution."""

    def __init__(self, task: Task, outcome: Outcome) -> None:
        self._task, self._halted, form = task, outcome.halted, task.model.form
        record, first_cost, eps = outcome.record, outcome.first_cost, form.eps
        self._fallen = jnp.maximum(first_cost - record.cost, 0)
        self._base = cost_tolerance(task.objective(), record, first_cost, outcome.halted)
        # A scalar function may be 0 at its minimum, so its fall stands in for its size.
        size = jnp.abs(record.cost) + (eps**0.5 * self._fallen if form.scalar else 0)
        self.size = jnp.where(size > 0, size, 1 if form.scalar else jnp.finfo(size.dtype).tiny)
        self.stall = self.size * (0 if form.scalar else _STALL)
        has_vanished = record.cost <= eps * first_cost
        plenty = 2 * (self._base + ROUNDINGS * eps * self._fallen)
        self.precision = Precision(
            self.size,
            zero_level=jnp.where(has_vanished, resolution(eps), ROUNDINGS * eps).astype(size.dtype),
            plenty=plenty + jnp.where(outcome.halted, _PLENTY * self.size, 0),
            may_pin=~outcome.stopped,
        )

    def at(self, x: Array, point: EndPoint) -> tuple[Array, Array]:
        """The tolerance, and whether the point meets one that the user gave."""
        objective, eps = self._task.objective(), self._task.model.form.eps
        tolerance = self._base + jnp.where(self._halted, 2 * point.noise, 0)
        is_asked = is_met = meets_given_tolerances(
            objective, x, point.cost, point.grad, point.scale, point.step
        )
        if objective.scalar:  # whose value may be the small difference of large terms
            terms = dot(point.scale * x, point.scale * x)
            tolerance += ROUNDINGS * eps * jnp.minimum(self._fallen, terms)
            is_met |= jnp.all(jnp.abs(point.step) <= ROUNDINGS * eps * jnp.abs(x))
        return jnp.where(is_met, jnp.fmax(tolerance, 2 * point.decrement), tolerance), is_asked

    def most_noise(self, x: Array, point: EndPoint) -> Array:
        """A cost that has vanished is all noise. But a fall of the heavy rows alone is not that."""
        terms = dot(point.light_scale * x, point.light_scale * x)
        eps = self._task.model.form.eps
        fallen = jnp.minimum(self._fallen, terms) if is_coarse(eps) else self._fallen
        return _NOISE * self.size + eps * fallen


def _measure(
    method: Method, task: Task, outcome: Outcome, may_move: Array, wanted: Array
) -> Refined:
    """The best model that the method's limits allow, at x or at a better point beside it."""
    objective, form, allowance = (
        task.checked_objective(),
        task.model.form,
        _Allowance(task, outcome),
    )
    x, precision = outcome.record.x, allowance.precision
    symmetric = by_differences(method, form)
    mode = None if symmetric else form.derivatives.second
    # In float64, the iterations give out before rounding errors matter. So one point will do.
    is_single = not is_dense(method, task) and (symmetric or not is_coarse(form.eps))
    # Without a J, its rank takes long to compile, which only a model that may saturate repays.
    has_rank = is_dense(method, task) or form.structure is not None
    has_rank |= objective.may_saturate and objective.jac == "fwd" and not (symmetric or form.scalar)

    no_inverse = Curvature.blank(x).inverse if hands_over(method, form) else None

    def without_matrices(x: Array, is_rank_only: Array, best: EndPoint) -> EndPoint:
        if not has_rank:
            return measure_matrix_free(objective, x, mode, precision, symmetric)

        def anew(_: EndPoint) -> EndPoint:
            return measure_matrix_free(objective, x, mode, precision, symmetric)

        point = when(~is_rank_only, anew, best._replace(nfev=count(0), njev=count(0)))
        parts = jnp.where(point.scale > 0, jnp.abs(point.scale * point.weakest), x != 0)
        rank, is_null = rank_of_few(objective, x, parts, point.free)
        return point._replace(rank=rank, is_null=is_null)

    def measure(x: Array, is_rank_only: Array, best: EndPoint) -> tuple[EndPoint, Inverse | None]:
        if is_dense(method, task):
            passes = jnp.where(is_rank_only, 1, 2)
            point, inverse = measure_dense(objective, x, mode, precision, passes)
            return point, no_inverse and inverse
        if not isinstance(objective, SparseObjective):
            return without_matrices(x, is_rank_only, best), None
        return measure_sparse(objective, x, mode, precision), None

    no = jnp.array(False)
    if is_single and not has_rank:
        point = when(wanted, lambda blank: measure(x, no, blank)[0], EndPoint.blank(x))
        return Refined(x, point, None, ~no, no, point.rank, contracted=point.is_null)

    def is_level(point: EndPoint) -> Array:
        ceiling = jnp.maximum(allowance.at(x, point)[0], precision.plenty)
        return point.is_zero | (point.decrement <= ceiling)

    def to_compare(x: Array, point: EndPoint) -> tuple[Array, Array]:
        if not has_rank or form.scalar:
            return x, no
        return point_to_compare(objective, x, task.x0, point, is_dense(method, task))

    def is_promising(point: EndPoint) -> Array:
        return (is_level(point) | may_move) & (not is_single)

    found = refine(measure, objective, x, may_move, is_promising, to_compare, wanted, no_inverse)
    return found._replace(is_steady=~no, is_settled=no) if is_single else found


def _may_round(method: Method, task: Task, outcome: Outcome) -> Array:
    """Only a residual that vanishes leaves the other tests without a scale."""
    form = task.model.form
    # Among the many parameters of a sparse problem, some are always near 0 by chance.
    share = form.eps**0.5 if form.structure is None else form.eps
    has_fallen = jnp.abs(outcome.record.cost) <= share * jnp.abs(outcome.first_cost)
    return has_fallen & ~outcome.stopped & (outcome.halted | method.follows_plans)


def _with_lower(probed: Probed, kink: Kink) -> Probed:
    is_lower = kink.cost < probed.cost
    return probed._replace(
        best=jnp.where(is_lower, kink.x, probed.best),
        cost=jnp.minimum(kink.cost, probed.cost),
        found_by=jnp.where(is_lower, NEWTON, probed.found_by),
    )


def _status(
    method: Method, task: Task, outcome: Outcome, evidence: _Evidence, is_rounded: Array
) -> Array:
    point, probed, _, is_level, is_better, is_root, *_ = evidence
    cost, form = outcome.record.cost, task.model.form
    is_dead = jnp.any(point.free) & jnp.all(point.scale == 0) & ~probed.acts
    is_moving = jnp.any(evidence.drifting) | is_better
    is_plateau = jnp.any(probed.saturated) | is_dead | (is_level & is_moving)
    has_plunged = form.scalar & (cost < -(jnp.abs(outcome.first_cost) + 1) / form.eps)
    # If the method did not assume a symmetric J, then only the model did.
    asymmetric = Status.NOT_SYMMETRIC if method.assumes_symmetry else Status.STALLED
    failure = first_of(
        (~point.is_symmetric, asymmetric),
        (has_plunged, Status.UNBOUNDED),
        (is_rounded, Status.STALLED),
        (is_better & probed.falls_away & is_level, Status.SADDLE),
        (is_better & (probed.found_by == NEWTON), Status.STALLED),
        (is_plateau, Status.PLATEAU),
        (is_better | ~is_level, Status.STALLED),
        (task.wants_root & ~is_root, Status.NOT_A_ROOT),
        ((cost == 0) & (not form.scalar), Status.PLATEAU),  # it has underflowed, and r is not 0
        otherwise=Status.CONVERGED,
    )
    keeps_name = (failure == Status.NOT_SYMMETRIC) | (failure == Status.UNBOUNDED)
    return first_of(
        (point.is_zero | (failure == Status.CONVERGED), Status.CONVERGED),
        (keeps_name & ~outcome.stopped, failure),
        otherwise=cut_short(task, outcome, failure),
    )
