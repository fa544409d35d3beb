"""The default method, for a solve that keeps the Jacobian sparse.

Its constants were tuned on the problems of `bench.sparse`.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from .._base.control import select
from .._base.linalg import dot, norm
from .._objectives.objective import Objective
from .._objectives.sparse import SparseObjective
from .._objectives.tolerances import is_coarse
from .._sparse.normal import SparseNormal
from ._base import ACCEPTABLE, Plan
from ._robust_step import Reweighted, improve_step
from ._trust_region import TrustRegion, TrustRegionState, _Assessment

# The last digits. Gauss–Newton would pay a factorization for each. The verdict's step with the full
# Hessian gives them all at once, so the loop ends when a step would gain this share of the cost:
_LITTLE_GAIN_POWER = 0.58  # of eps, which gives 8e-10 in float64
_LITTLE_GAIN = 1e-5  # at most, as in float32
_FAST_DECAY = 25  # and this many times less than the step before, so that no slow tail follows

_UNLIMITED = 1e6  # a first radius, in units of ‖r‖, that holds back no Gauss–Newton step
_NEGLIGIBLE_START = 1e-3  # a ‖Dx‖ below this share of ‖r‖ says nothing about how far to go

# Marquardt's rule for the damping λ, by the ratio of the actual decrease to the predicted one.
_FIRST_DAMPING = 1e-4  # the inverse of Ceres's first radius
_GOOD, _POOR = 0.75, 0.25  # the usual thresholds (Nocedal and Wright, Algorithm 4.1)
_AFTER_GOOD, _AFTER_POOR, _AFTER_REJECTED = 0.1, 4, 10  # the factors of λ
# The fast convergence at the end needs λ = 0. It is dropped when λ‖Dp‖² is a small share of the
# predicted decrease, and either that is a small share of the cost or λ is all but 0 already.
_IDLE_SHARE, _LATE_SHARE, _LEAST_DAMPING = 0.1, 1e-3, 1e-8

_FLOOR_POWER = 0.55  # of eps: the gradient's rounding error then moves x by eps^0.45 of its size


@dataclasses.dataclass(frozen=True)
class SparseTrustRegion(TrustRegion):
    """`sparse`: the trust region of `auto`, sparing with factorizations.

    It has no secant term, which would be dense. With a robust loss it takes reweighted steps at
    first, and Newton's once those slow down.
    """

    secant: bool = False

    name: ClassVar[str] = "sparse"
    sums_rows: ClassVar[bool] = False
    matrix_free: ClassVar[bool] = True
    # Of so many columns some always shrink, and many coordinates are near 0 by chance.
    _starts_warily: ClassVar[bool] = False

    def prime(self, objective: Objective, x0: Array, plan: Plan) -> TrustRegionState:
        if _has_loss(objective):
            # A second attempt's region, in units of |x|, would let coordinates near 0 hold back the
            # whole graph. A careful run, with its short first step, is another path too.
            plan = Plan(plan.careful | plan.second, jnp.array(False))
        return super().prime(objective, x0, plan)

    def step(self, objective: Objective, state: TrustRegionState) -> TrustRegionState:
        if _has_loss(objective):
            return self._robust_step(Reweighted(**vars(objective)), state)
        new = super().step(objective, state)
        return _halt_if_close(objective, state, new, is_coarse(objective.eps(new.trial)))

    def _robust_step(self, objective: Reweighted, old: TrustRegionState) -> TrustRegionState:
        """A step with the reweighted JᵀJ, which `improve_step` takes towards Newton's."""
        new = super().step(objective, old)
        x, cost = new.record.x, new.record.cost
        relative = jnp.sqrt(2 * cost) / jnp.sqrt(dot(new.normal.squares, x * x))
        usual, least = (self._floor(x, relative, careful) for careful in (False, True))
        improved = improve_step(objective, new, jnp.where(new.plan.careful, least, usual), least)
        new = select(new.corrections > 0, new, improved)
        # Newton's steps still straighten the weak directions when rounding hides what they gain.
        return _halt_if_close(objective, old, new, at_noise=False)

    def _region(
        self, state: TrustRegionState, trial: _Assessment, cost: Array, size: Array, residual: Array
    ) -> tuple[Array, Array]:
        radius, damping = super()._region(state, trial, cost, size, residual)
        # The weak directions of a chain or a graph make a good first step a long one.
        is_bold = trial.is_first & ~state.plan.careful & ~state.plan.second
        if not _has_blocks(state):
            return jnp.where(is_bold, _UNLIMITED * residual, radius), damping
        first = jnp.where(size > _NEGLIGIBLE_START * residual, size, _UNLIMITED * residual)
        return jnp.where(is_bold, first, radius), _marquardt_damping(state, trial)

    def _shortest(self, state: TrustRegionState) -> float:
        return 0 if _has_blocks(state) else super()._shortest(state)

    def _floor(self, x: Array, relative_residual: Array, careful: bool) -> Array:
        # A sparse solve refines itself, so only the gradient's rounding error needs a floor. The
        # usual one would hold back the weak directions of a long chain.
        needed = jnp.finfo(x.dtype).eps ** _FLOOR_POWER * relative_residual
        return jnp.fmin(super()._floor(x, relative_residual, careful), needed)


def _has_loss(objective: Objective) -> bool:
    return isinstance(objective, SparseObjective) and objective.reweighted is not None


def _has_blocks(state: TrustRegionState) -> bool:
    """Whether most parameters are in small independent blocks, as a bundle's points are."""
    return isinstance(state.normal, SparseNormal) and state.normal.has_blocks


def _marquardt_damping(state: TrustRegionState, trial: _Assessment) -> Array:
    """The λ to try first, for a problem of many small blocks.

    Among thousands of blocks, one is sure to be thrown far by an undamped step. This rule nearly
    always gives a step within the region at the first try.
    """
    old, ratio = state.damping, trial.ratio
    adapted = old * jnp.where(ratio > _GOOD, _AFTER_GOOD, jnp.where(ratio > _POOR, 1, _AFTER_POOR))
    is_idle = old * state.length**2 < _IDLE_SHARE * state.predicted
    is_idle &= (state.predicted < _LATE_SHARE * state.record.cost) | (old < _LEAST_DAMPING)
    raised = jnp.where(old > 0, _AFTER_REJECTED * old, _FIRST_DAMPING)
    is_accepted = ~trial.is_first & (ratio > ACCEPTABLE)
    damping = jnp.where(is_accepted, jnp.where(is_idle, 0, adapted), raised)
    return jnp.where(trial.is_first & state.plan.careful, 0, damping)


def _halt_if_close(
    objective: Objective, old: TrustRegionState, new: TrustRegionState, at_noise: bool
) -> TrustRegionState:
    """Leave the last digits to the verdict's Newton step.

    With `at_noise`, for float32, it is enough that the gain is lost in the cost's rounding.
    """
    record, eps = new.record, objective.eps(new.trial)
    little = min(eps**_LITTLE_GAIN_POWER, _LITTLE_GAIN)
    is_close = new.length <= little**0.5 * norm(new.scale * record.x)
    is_close &= new.predicted <= jnp.minimum(little * record.cost, old.predicted / _FAST_DECAY)
    if at_noise:
        is_close |= new.predicted <= jnp.maximum(little * record.cost, new.noise)
    is_close &= (new.damping == 0) & (record.nit > old.record.nit) & ~new.plan.careful
    return new._replace(halted=new.halted | is_close)
