"""From the facts of a run to its status."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control import count, select, while_loop
from .._linalg import (
    dot,
)
from .._loop import Outcome, Task
from .._status import Status
from ..methods._base import Method, avoids_matrices
from .certificate import is_certified
from .matrix_free import matrix_free_survey
from .probes import CURVATURE, NEWTON, is_idle, probe
from .runaway import has_run_away
from .survey import dense_survey
from .tolerances import (
    DRIFT,
    ROUNDINGS,
    cost_tolerance,
    meets_given_tolerances,
    resolution,
)

UNDECIDED = 2  # no Status: the point has to be examined

_STALL = 1e-7  # the share of the cost that may be left when no method can get at it
_NOISE = 1e-5  # and the share that observed noise may excuse


def _first_of(*cases: tuple[Array, int | Array], otherwise: int | Array) -> Array:
    status = count(otherwise)
    for condition, code in reversed(cases):
        status = jnp.where(condition, count(code), status)
    return status


def _cut_short(task: Task, outcome: Outcome, otherwise: int | Array) -> Array:
    at_limit = ~outcome.halted & (outcome.record.nit >= task.max_steps)
    return _first_of(
        (outcome.stopped, Status.STOPPED),
        (outcome.ran_away & ~outcome.halted, Status.PLATEAU),
        (at_limit, Status.MAX_STEPS),
        otherwise=otherwise,
    )


def first_verdict(task: Task, outcome: Outcome) -> Array:
    """The status as far as it is plain without another evaluation, else UNDECIDED."""
    model, record = task.model, outcome.record
    cases: list = []
    if model.box is not None:
        cases.append((~model.box.is_valid(), Status.INVALID_BOUNDS))
    if model.f_scale is not None:
        cases.append((~((model.f_scale > 0) & (model.f_scale < jnp.inf)), Status.INVALID_F_SCALE))
    cases.append((~jnp.all(jnp.isfinite(task.x0)), Status.NONFINITE_START))
    cases.append((~jnp.isfinite(record.cost), Status.NONFINITE_RESIDUAL))
    no_slope = ~jnp.all(jnp.isfinite(record.grad)) & (record.nit == 0)
    if not model.form.scalar:
        no_slope &= record.cost != 0
    cases.append((no_slope, Status.NONFINITE_JACOBIAN))
    if outcome.local_model is None:
        return _first_of(*cases, otherwise=UNDECIDED)
    cases.append((is_certified(task, outcome), Status.CONVERGED))
    return _first_of(*cases, otherwise=_cut_short(task, outcome, UNDECIDED))


def snap_to_zero(task: Task, outcome: Outcome) -> Outcome:
    """Set to 0 the parameters that have all but vanished, if that fits at least as well.

    No relative test can accept a parameter on its way to 0.
    """
    objective, record, eps = task.objective(), outcome.record, task.model.form.eps
    levels = jnp.asarray(eps ** np.array([0.2, 0.5, 0.8]), record.x.dtype)
    # Only a residual that vanishes leaves the other tests without a scale.
    wanted = outcome.halted & (jnp.abs(record.cost) <= eps**0.5 * jnp.abs(outcome.first_cost))

    def candidate(level: Array) -> Array:
        vanished = jnp.abs(record.x) <= levels[level] * outcome.extent
        return objective._clip(jnp.where(vanished, 0, record.x))

    def attempt(carry: tuple) -> tuple:
        level, now = carry
        x = candidate(level)
        cost = objective.cost(x)
        fits = cost <= record.cost + ROUNDINGS * eps * jnp.abs(record.cost)
        now = select(fits, now._replace(x=x, cost=cost), now)
        return jnp.where(fits, levels.size, level + 1), now._replace(nfev=now.nfev + 1)

    def running(carry: tuple) -> Array:
        return wanted & (carry[0] < levels.size) & jnp.any(candidate(carry[0]) != record.x)

    return outcome._replace(record=while_loop(running, attempt, (count(0), record))[1])


class Finding(NamedTuple):
    status: Array
    onward: Array  # the lowest probe if `is_better`, else the end of Newton's step
    cost: Array  # at the lowest probe
    is_better: Array
    can_polish: Array  # x is a solution, and Newton's step is safe without a trial
    nfev: Array  # what the examination spent
    njev: Array


def examine(method: Method, task: Task, outcome: Outcome) -> Finding:
    """The status of a point, from fresh derivatives and from probes around it."""
    record, form = outcome.record, task.model.form
    x, cost, eps, halted = record.x, record.cost, form.eps, outcome.halted
    objective = task.model.without_given_jacobian().objective(task.tolerances)
    fallen = jnp.maximum(outcome.first_cost - cost, 0)
    size = jnp.abs(cost) + (eps**0.5 * fallen if form.scalar else 0)
    size = jnp.where(size > 0, size, 1 if form.scalar else jnp.finfo(x.dtype).tiny)
    zero_level = jnp.where(cost <= eps * outcome.first_cost, resolution(eps), ROUNDINGS * eps)
    zero_level = zero_level.astype(x.dtype)
    tolerance = cost_tolerance(objective, record, outcome.first_cost, halted)
    # No allowance below comes near this: a larger decrease need not be measured in full.
    plenty = 2 * (tolerance + ROUNDINGS * eps * fallen) + jnp.where(halted, 1e-3 * size, 0)
    if method.derivative_free:
        survey = matrix_free_survey(
            objective, x, size, zero_level, None, plenty, derivative_free=True
        )
    elif avoids_matrices(method, form.n) and form.derivatives.reverse:
        survey = matrix_free_survey(objective, x, size, zero_level, form.derivatives.second, plenty)
    else:
        survey = dense_survey(objective, x, size, zero_level, form.derivatives.second)

    tolerance += jnp.where(halted, 2 * survey.noise, 0)
    if form.scalar:
        # The value may be the small difference of large terms.
        terms = dot(survey.scale * x, survey.scale * x)
        tolerance += ROUNDINGS * eps * jnp.minimum(fallen, terms)
    asked = meets_given_tolerances(objective, x, cost, survey.grad, survey.scale, survey.step)
    negligible = jnp.all(jnp.abs(survey.step) <= ROUNDINGS * eps * jnp.abs(x)) & form.scalar
    tolerance = jnp.where(asked | negligible, jnp.fmax(tolerance, 2 * survey.decrement), tolerance)
    worth_probing = ~survey.is_zero & survey.is_symmetric
    worth_probing &= halted | (survey.decrement <= tolerance)
    probed = probe(objective, x, cost, survey, size, tolerance, worth_probing)

    # Within a set of equal minima, a long step that gains nothing and leads nowhere is no drift.
    leads_out = (survey.step * x > 0) & (jnp.abs(x) > 10 * jnp.abs(task.x0))
    is_long = ~is_idle(survey, x, tolerance) & (jnp.abs(survey.step) > DRIFT * jnp.abs(x))
    drifts = jnp.any(is_long & (leads_out | (survey.decrement > 0.01 * tolerance)))
    if survey.pivot is not None and not form.scalar:
        drifts |= has_run_away(objective, objective._clip(task.x0), record, survey)
    noise = jnp.minimum(8 * probed.roughness, _NOISE * size + eps * fallen)
    stall = 0 if form.scalar else _STALL * size
    tolerance = jnp.where(halted, jnp.maximum(tolerance, jnp.maximum(noise, stall)), tolerance)
    is_better = probed.cost < cost - tolerance
    is_level = survey.decrement <= tolerance
    is_dead = jnp.any(survey.free) & jnp.all(survey.scale == 0) & ~probed.acts
    is_root = (noise >= cost / 2) | (asked & (survey.decrement >= 0.9 * cost))
    runaway = form.scalar & (cost < -(jnp.abs(outcome.first_cost) + 1) / eps)
    failure = _first_of(
        (~survey.is_symmetric, Status.NOT_SYMMETRIC),
        (runaway, Status.UNBOUNDED),
        (is_better & (probed.found_by == CURVATURE) & is_level, Status.SADDLE),
        (is_better & (probed.found_by == NEWTON), Status.STALLED),
        (probed.is_saturated | is_dead | (is_level & (drifts | is_better)), Status.PLATEAU),
        (is_better | ~is_level, Status.STALLED),
        (task.wants_root & ~is_root, Status.NOT_A_ROOT),
        otherwise=Status.CONVERGED,
    )
    solved = survey.is_zero | ((failure == Status.CONVERGED) & (form.scalar | (cost > 0)))
    failure = jnp.where(failure == Status.CONVERGED, count(Status.PLATEAU), failure)  # underflow
    keeps_name = (failure == Status.NOT_SYMMETRIC) | (failure == Status.UNBOUNDED)
    status = _first_of(
        (solved, Status.CONVERGED),
        (keeps_name & ~outcome.stopped, failure),
        otherwise=_cut_short(task, outcome, failure),
    )
    nfev = survey.nfev + probed.nfev
    is_better &= ~solved
    onward = jnp.where(is_better, probed.best, objective._clip(x + survey.step))
    is_short = jnp.all(jnp.abs(survey.step) <= eps**0.25 * jnp.abs(x)) & jnp.any(onward != x)
    can_polish = solved & halted & ~survey.is_weak & ~survey.is_zero & is_short
    return Finding(status, onward, probed.cost, is_better, can_polish, nfev, survey.njev)
