"""The models of NIST's 27 nonlinear regression sets, in the form that NIST's files state."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

Model = Callable[[Array, Array], Array]


def bennett(b: Array, t: Array) -> Array:
    return b[0] * (b[1] + t) ** (-1 / b[2])


def saturation(b: Array, t: Array) -> Array:
    return b[0] * (1 - jnp.exp(-b[1] * t))


def chwirut(b: Array, t: Array) -> Array:
    return jnp.exp(-b[0] * t) / (b[1] + b[2] * t)


def power_law(b: Array, t: Array) -> Array:
    return b[0] * t ** b[1]


def enso(b: Array, t: Array) -> Array:
    angle = 2 * math.pi * t
    annual = b[1] * jnp.cos(angle / 12) + b[2] * jnp.sin(angle / 12)
    second = b[4] * jnp.cos(angle / b[3]) + b[5] * jnp.sin(angle / b[3])
    third = b[7] * jnp.cos(angle / b[6]) + b[8] * jnp.sin(angle / b[6])
    return b[0] + annual + second + third


def eckerle(b: Array, t: Array) -> Array:
    return b[0] / b[1] * jnp.exp(-0.5 * ((t - b[2]) / b[1]) ** 2)


def two_peaks(b: Array, t: Array) -> Array:
    first = b[2] * jnp.exp(-((t - b[3]) ** 2) / b[4] ** 2)
    second = b[5] * jnp.exp(-((t - b[6]) ** 2) / b[7] ** 2)
    return b[0] * jnp.exp(-b[1] * t) + first + second


def cubic_ratio(b: Array, t: Array) -> Array:
    return (b[0] + b[1] * t + b[2] * t**2 + b[3] * t**3) / (
        1 + b[4] * t + b[5] * t**2 + b[6] * t**3
    )


def quadratic_ratio(b: Array, t: Array) -> Array:
    return (b[0] + b[1] * t + b[2] * t**2) / (1 + b[3] * t + b[4] * t**2)


def three_decays(b: Array, t: Array) -> Array:
    return b[0] * jnp.exp(-b[1] * t) + b[2] * jnp.exp(-b[3] * t) + b[4] * jnp.exp(-b[5] * t)


def kowalik_osborne(b: Array, t: Array) -> Array:
    return b[0] * (t**2 + t * b[1]) / (t**2 + t * b[2] + b[3])


def meyer(b: Array, t: Array) -> Array:
    return b[0] * jnp.exp(b[1] / (t + b[2]))


def osborne(b: Array, t: Array) -> Array:
    return b[0] + b[1] * jnp.exp(-t * b[3]) + b[2] * jnp.exp(-t * b[4])


def misra_b(b: Array, t: Array) -> Array:
    return b[0] * (1 - (1 + b[1] * t / 2) ** -2)


def misra_c(b: Array, t: Array) -> Array:
    return b[0] * (1 - (1 + 2 * b[1] * t) ** -0.5)


def misra_d(b: Array, t: Array) -> Array:
    return b[0] * b[1] * t / (1 + b[1] * t)


def nelson(b: Array, t: Array) -> Array:
    time, temperature = t[:, 0], t[:, 1]
    return b[0] - b[1] * time * jnp.exp(-b[2] * temperature)


def logistic(b: Array, t: Array) -> Array:
    return b[0] / (1 + jnp.exp(b[1] - b[2] * t))


def richards(b: Array, t: Array) -> Array:
    return b[0] / (1 + jnp.exp(b[1] - b[2] * t)) ** (1 / b[3])


def roszman(b: Array, t: Array) -> Array:
    return b[0] - b[1] * t - jnp.arctan(b[2] / (t - b[3])) / math.pi


# Each data set's model and its number of parameters.
MODELS: dict[str, tuple[Model, int]] = {
    "Bennett5": (bennett, 3),
    "BoxBOD": (saturation, 2),
    "Chwirut1": (chwirut, 3),
    "Chwirut2": (chwirut, 3),
    "DanWood": (power_law, 2),
    "ENSO": (enso, 9),
    "Eckerle4": (eckerle, 3),
    "Gauss1": (two_peaks, 8),
    "Gauss2": (two_peaks, 8),
    "Gauss3": (two_peaks, 8),
    "Hahn1": (cubic_ratio, 7),
    "Kirby2": (quadratic_ratio, 5),
    "Lanczos1": (three_decays, 6),
    "Lanczos2": (three_decays, 6),
    "Lanczos3": (three_decays, 6),
    "MGH09": (kowalik_osborne, 4),
    "MGH10": (meyer, 3),
    "MGH17": (osborne, 5),
    "Misra1a": (saturation, 2),
    "Misra1b": (misra_b, 2),
    "Misra1c": (misra_c, 2),
    "Misra1d": (misra_d, 2),
    "Nelson": (nelson, 3),
    "Rat42": (logistic, 3),
    "Rat43": (richards, 4),
    "Roszman1": (roszman, 4),
    "Thurber": (cubic_ratio, 7),
}
