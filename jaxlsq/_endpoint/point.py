"""What the derivatives say about a point, whichever way they were measured."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.control import count

# A curvature below this share of JᵀJ's and S's own is too weak for the model to be trusted.
WEAK = 0.01
ENTRY_ROUNDINGS = 16  # in an entry of the gradient or of S
SHARE = 0.1  # the entry of a unit vector from which a parameter has a part in it
_NEAR, _NOISE_MARGIN = 0.01, 8  # times the cost and its noise: a decrement that is small


class Rank(NamedTuple):
    """The singular values of J, with its rows equilibrated."""

    nullity: Array  # how many are rounding errors
    singular: Array  # the least that each parameter has a part in
    unweighted: Array  # the same for J as it is, where a tail's entries stay small
    reach: Array  # the share of the rows on which each parameter acts
    is_confined: Array  # it acts on few rows, where others all but stand in for it

    @staticmethod
    def blank(x: Array) -> "Rank":
        ones = jnp.ones_like(x)
        return Rank(count(0), ones, ones, ones, ones == 0)


class EndPoint(NamedTuple):
    """The quadratic model with the Hessian H = JᵀJ + S, on the parameters that no bound holds."""

    cost: Array
    grad: Array
    free: Array
    columns: Array  # the column norms of J, or 0 for a column that is only rounding error
    scale: Array  # D: the root of the curvature along each parameter, from JᵀJ and from S
    light_scale: Array  # the same, were no row heavier than the others
    step: Array  # Newton's, with every curvature taken as positive
    decrement: Array  # the decrease that the step predicts
    jitter: Array  # a sample of the move of x that rounding errors cause
    noise: Array  # the rounding error of the cost
    is_zero: Array  # whether each residual is within the rounding error of its own terms
    weakest: Array  # the direction of least curvature, with ‖Dv‖ = 1
    least_curvature: Array
    is_weak: Array  # whether that is negative or negligible
    is_indefinite: Array  # whether it is clearly negative
    response: Array  # a sample of H⁻¹, to compare with that at a neighbouring point
    is_resolved: Array  # whether the dtype can invert H, where it is not singular
    is_confirmed: Array  # whether the slope was seen to vanish at the end of the step
    is_symmetric: Array  # false if J had to be taken for Jᵀ, and is not
    nfev: Array
    njev: Array
    rank: Rank  # of all of J if the model is dense. The others know less, or nothing
    is_null: Array  # the parameters that have a part in a direction without curvature

    @staticmethod
    def blank(x: Array) -> "EndPoint":
        """A point at which nothing was measured."""
        zeros, zero, no = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.array(False)
        vectors = "grad", "columns", "scale", "light_scale", "step", "jitter", "weakest", "response"
        return EndPoint(
            **dict.fromkeys(vectors, zeros),
            **dict.fromkeys(("cost", "decrement", "noise", "least_curvature"), zero),
            **dict.fromkeys(("is_zero", "is_weak", "is_indefinite", "is_confirmed"), no),
            **dict.fromkeys(("is_resolved", "is_symmetric"), ~no),
            **dict.fromkeys(("nfev", "njev"), count(0)),
            free=zeros == 0,
            rank=Rank.blank(x),
            is_null=zeros != 0,
        )


class Precision(NamedTuple):
    """What counts as small at this point."""

    size: Array  # a positive number of the cost's magnitude, so that no square overflows
    zero_level: Array  # a residual is zero below this share of its row of |J||x|
    plenty: Array  # a decrement that no tolerance comes near, and that need not be found in full
    may_pin: Array  # whether a sparse problem's gauge is worth three more factorizations


def flat_level(eps: float) -> float:
    """The share of its terms that the curvature along a gauge may have, as x is only so exact."""
    return max(eps**0.5, 1e-6)


def fallback_scale(x: Array, size: Array) -> Array:
    """D for a parameter without curvature: a move by its own size counts as much as the cost."""
    return jnp.sqrt(size) / jnp.where(x != 0, jnp.abs(x), 1)


def release(first_pass: EndPoint, unpressed: Array, is_first: Array, inside: Array) -> Array:
    """The free parameters: those `inside` the box, and near a minimum the `unpressed` ones too.

    Beside a heavy row, the signs of Jᵀr are noise. So a first pass holds all that is on a bound,
    and the signs are those of Jᵀr̂ after it. Far from the minimum on that face, they are wrong too.
    """
    is_near = first_pass.decrement <= _NEAR * first_pass.cost + _NOISE_MARGIN * first_pass.noise
    return jnp.where(is_near & ~is_first, unpressed, inside)
