"""Robust losses, as a change of the residual.

With z = (r/C)², the cost ½ΣC²ρ(z) is plain least squares on r·√(ρ(z)/z). So methods, the judge
and the derivative need to know nothing of losses. Each loss is stored as its ratio ρ(z)/z.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

Elementwise = Callable[[Array], Array]


def _soft_l1(z: Array) -> Array:
    return 2 / (1 + jnp.sqrt(1 + z))  # ρ = 2(√(1 + z) − 1)


def _huber(z: Array) -> Array:
    inverse = jax.lax.rsqrt(jnp.where(z > 1, z, 1))
    return inverse * (2 - inverse)  # ρ = z, or 2√z − 1 beyond 1


def _tukey(z: Array) -> Array:
    inner, outer = jnp.where(z < 1, z, 0), jnp.where(z < 1, 1, z)
    return jnp.where(z < 1, 1 - inner + inner**2 / 3, 1 / (3 * outer))  # ρ = (1 − (1 − z)₊³)/3


def _ratio_of(rho: Elementwise) -> Elementwise:
    def value(z: Array) -> Array:
        result = jnp.asarray(rho(z))
        if result.shape == (3, *z.shape):  # SciPy's callables return ρ, ρ′ and ρ″
            result = result[0]
        if result.shape != z.shape:
            raise ValueError(
                f"loss must return ρ(z) for each entry of z: z has shape {z.shape}, and the "
                f"result has shape {result.shape}."
            )
        return result.astype(z.dtype)

    def ratio(z: Array) -> Array:
        # Near 0 the quotient cancels. It is the mean of ρ′ over [0, z]: use two Gauss points.
        small = z < float(jnp.finfo(z.dtype).eps) ** 0.25
        near, far = jnp.where(small, z, 0.5), jnp.where(small, 1, z)
        nodes = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
        slopes = [jax.jvp(value, (node * near,), (jnp.ones_like(z),))[1] for node in nodes]
        return jnp.where(small, (slopes[0] + slopes[1]) / 2, value(far) / far)

    return ratio


_RATIOS: dict[str, Elementwise] = {
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _ratio_of(jnp.log1p),
    "arctan": _ratio_of(jnp.arctan),
    "tukey": _tukey,
}


def check_loss(loss: str | Elementwise) -> None:
    if not callable(loss) and loss not in ("linear", *_RATIOS):
        names = ", ".join(map(repr, ("linear", *_RATIOS)))
        raise ValueError(f"Unknown loss {loss!r}. Use one of {names}, or a function ρ(z).")


def robust_residual(loss: str | Elementwise, residual: Array, f_scale: Array) -> Array:
    """The residual whose half sum of squares is the robust cost."""
    ratio = _ratio_of(loss) if callable(loss) else _RATIOS[loss]
    return residual * jnp.sqrt(ratio((residual * (1 / f_scale)) ** 2))
