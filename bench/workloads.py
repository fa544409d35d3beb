"""The timed workloads: seeded, in float64."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxlsq import problems


@dataclasses.dataclass(frozen=True)
class Workload:
    """Solves of `residual(x, data)`. `axes` says which of start and data have lanes."""

    residual: Callable
    start: np.ndarray
    data: object
    axes: tuple = (None, None)
    several_minima: bool = False
    gradient: bool = False  # of the summed solutions, with respect to the data
    rowwise: bool = False
    options: dict = dataclasses.field(default_factory=dict)  # that only jaxlsq has

    @property
    def lanes(self):
        if self.axes == (None, None):
            return 1
        return len(self.start if self.axes[0] == 0 else self.data)

    def lane(self, index):
        pairs = zip((self.start, self.data), self.axes, strict=True)
        return tuple(value if axis is None else value[index] for value, axis in pairs)


def fits(folder, lanes=10_000):
    rng, t = np.random.default_rng(0), np.linspace(-5, 5, 64)

    def residual(x, y):
        return x[0] * jnp.exp(-0.5 * ((t - x[1]) / x[2]) ** 2) + x[3] - y

    truth = rng.uniform([1, -1, 0.6, 0], [3, 1, 1.4, 1], (lanes, 4))
    clean = np.asarray(jax.vmap(residual, (0, None))(truth, 0.0))
    data = clean + 0.03 * truth[:, :1] * rng.normal(size=clean.shape)
    return Workload(residual, np.array([1.5, 0.0, 1.0, 0.2]), data, (None, 0))


def gradient(folder):
    return dataclasses.replace(fits(folder), gradient=True)


def bounded_fits(folder):
    """The true widths are uniform around 1, so this bound holds in about half the lanes."""
    upper = np.array([np.inf, np.inf, 1.0, np.inf])
    return dataclasses.replace(fits(folder), options={"bounds": (-np.inf, upper)})


def robust_fits(folder):
    plain, rng = fits(folder), np.random.default_rng(1)
    outliers = (rng.random(plain.data.shape) < 0.05) * rng.normal(size=plain.data.shape)
    options = {"loss": "soft_l1", "f_scale": 0.06}
    return dataclasses.replace(plain, data=plain.data + outliers, options=options)


def _gauss1(folder):
    problem = problems.read_nist(folder / "nist" / "Gauss1.dat")
    return problem, lambda x, data: problem.fun(x, *data)


def starts(folder):
    problem, residual = _gauss1(folder)
    spread = np.exp(0.3 * np.random.default_rng(0).normal(size=(1024, 8)))
    return Workload(residual, problem.certified * spread, problem.args, (0, None), True)


def large_residual(folder):
    problem = problems.mgh("bd")
    points = np.random.default_rng(0).uniform(-30, 30, (1024, 4))
    return Workload(lambda x, data: problem.fun(x, *data), points, problem.args, (0, None))


def single(folder):
    problem, residual = _gauss1(folder)
    return Workload(residual, problem.starts[0], problem.args)


def tall(folder, rows=10**6):
    problem, residual = _gauss1(folder)
    t = np.linspace(1, 250, rows)
    y = np.asarray(problem.model(problem.certified, t))
    y = y + 2.5 * np.random.default_rng(0).normal(size=rows)
    return Workload(residual, problem.starts[0], (t, y), rowwise=True)


def dense(folder):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(1200, 300)) / np.sqrt(300)
    y = np.tanh(matrix @ rng.normal(size=300)) + 0.05 * rng.normal(size=1200)
    return Workload(lambda x, data: jnp.tanh(data[0] @ x) - data[1], np.zeros(300), (matrix, y))


# name: (builder, the ratio to the fastest peer that is aimed at)
WORKLOADS = {
    "fits": (fits, 4),
    "starts": (starts, 3),
    "large-residual": (large_residual, 20),
    "gradient": (gradient, 4),
    "single": (single, 1.5),
    "tall": (tall, 4),
    "dense": (dense, 1),
}
