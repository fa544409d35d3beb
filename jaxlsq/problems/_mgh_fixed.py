"""Residuals of Moré-Garbow-Hillstrom problems 1 to 19, whose number of parameters is fixed.

Problems 1 and 13 are the smallest cases of 21 and 22, which are in `_mgh_scalable`.
"""

import math

import jax.numpy as jnp
from jax import Array


def freudenstein_roth(x: Array) -> Array:
    a, b = x
    return jnp.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def powell_badly_scaled(x: Array) -> Array:
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001])


def brown_badly_scaled(x: Array) -> Array:
    return jnp.stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def beale(x: Array) -> Array:
    a, b = x
    return jnp.stack([1.5 - a * (1 - b), 2.25 - a * (1 - b**2), 2.625 - a * (1 - b**3)])


def jennrich_sampson(x: Array, t: Array) -> Array:
    return 2 + 2 * t - jnp.exp(t * x[0]) - jnp.exp(t * x[1])


def helical_valley(x: Array) -> Array:
    turns = jnp.arctan2(x[1], x[0]) / (2 * math.pi)
    # The published angle lies in [-1/4, 3/4) turns. The cut of arctan2 would cross the start.
    turns = jnp.where(turns < -0.25, turns + 1, turns)
    radius = jnp.sqrt(x[0] ** 2 + x[1] ** 2)
    return jnp.stack([10 * (x[2] - 10 * turns), 10 * (radius - 1), x[2]])


def bard(x: Array, t: Array, y: Array) -> Array:
    return y - (x[0] + t / ((16 - t) * x[1] + jnp.minimum(t, 16 - t) * x[2]))


def gaussian(x: Array, t: Array, y: Array) -> Array:
    return x[0] * jnp.exp(-x[1] * (t - x[2]) ** 2 / 2) - y


def meyer(x: Array, t: Array, y: Array) -> Array:
    return x[0] * jnp.exp(x[1] / (t + x[2])) - y


def gulf(x: Array, t: Array) -> Array:
    y = 25 + (-50 * jnp.log(t)) ** (2 / 3)
    return jnp.exp(-(jnp.abs(y - x[1]) ** x[2]) / x[0]) - t


def box(x: Array, t: Array) -> Array:
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (jnp.exp(-t) - jnp.exp(-10 * t))


def wood(x: Array) -> Array:
    a, b, c, d = x
    return jnp.stack(
        [
            10 * (b - a**2),
            1 - a,
            math.sqrt(90) * (d - c**2),
            1 - c,
            math.sqrt(10) * (b + d - 2),
            (b - d) / math.sqrt(10),
        ]
    )


def kowalik_osborne(x: Array, t: Array, y: Array) -> Array:
    return y - x[0] * (t**2 + t * x[1]) / (t**2 + t * x[2] + x[3])


def brown_dennis(x: Array, t: Array) -> Array:
    return (x[0] + t * x[1] - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2


def osborne_1(x: Array, t: Array, y: Array) -> Array:
    return y - (x[0] + x[1] * jnp.exp(-t * x[3]) + x[2] * jnp.exp(-t * x[4]))


def biggs(x: Array, t: Array) -> Array:
    y = jnp.exp(-t) - 5 * jnp.exp(-10 * t) + 3 * jnp.exp(-4 * t)
    return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y


def osborne_2(x: Array, t: Array, y: Array) -> Array:
    heights, sharpness, centres = x[1:4, None], x[5:8, None], x[8:11, None]
    peaks = heights * jnp.exp(-sharpness * (t[None, :] - centres) ** 2)
    return y - (x[0] * jnp.exp(-t * x[4]) + peaks.sum(axis=0))
