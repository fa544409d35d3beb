"""A part of the model that has contracted until it fits single points of the data.

A peak that is narrower than the data's spacing has three parameters for one point, and so has the
edge of a step that is sharper. J is singular there and all around, as along a gauge. But once the
peak is wide enough to reach further rows, J has its full rank again, which a gauge never has.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._endpoint.point import Rank
from .._objectives.objective import Objective

# A width must grow and a rate must shrink. The mild factors are for their logarithms.
_FACTORS = np.array([1e2, 1e-2, 4, 1 / 4, 1e4, 1e-4])
_MOST_SUSPECTS = 8  # each costs a Jacobian for each factor, in vain if there is a gauge
_WIDER = 1.2  # the growth of a column's reach that is more than a row at its fringe
_REGAINED = 10  # the growth of a singular value that is small, but no rounding error
_TO_BOUND = 0.9  # of the way: on the bound, a parameter would no longer count for the rank


def trials_to_widen(rank: Rank) -> Array:
    """How many points `widened` has to offer."""
    suspects = jnp.sum(rank.is_confined, dtype=jnp.int32)
    return len(_FACTORS) * jnp.minimum(suspects, _MOST_SUSPECTS)


def widened(objective: Objective, x: Array, rank: Rank, trial: Array) -> Array:
    """x with one of the confined parameters scaled, which may be the one that sets the width."""
    suspect, factor = jnp.divmod(trial, len(_FACTORS))
    # The least reach comes first. It is blurred, or the heights of many peaks would take all turns.
    blur = 1 + np.arange(1, x.size + 1) * (5**0.5 - 1) / 2 % 1
    order = jnp.argsort(jnp.where(rank.is_confined, rank.reach * blur.astype(x.dtype), jnp.inf))
    is_scaled = jnp.arange(x.size, dtype=order.dtype) == order[suspect]
    aim = x * jnp.where(is_scaled, jnp.asarray(_FACTORS, x.dtype)[factor], 1)
    if objective.box is None:
        return aim
    return jnp.where(objective.on_bound(aim), x + _TO_BOUND * (objective.clip(aim) - x), aim)


def has_contracted(here: Rank, there: Rank) -> Array:
    """The confined parameters that reach more rows `there`, if J gains rank by that."""
    is_regained = (here.nullity == 0) & (there.unweighted > _REGAINED * here.unweighted)
    is_regained |= there.nullity < here.nullity
    return here.is_confined & (there.reach > _WIDER * here.reach) & is_regained
