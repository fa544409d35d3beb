"""Models of which a part contracts onto single points, beside gauges that look alike."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlsq import Status, least_squares

EVEN, REPEATED = np.linspace(-1, 2, 60), np.repeat(np.linspace(-1, 2, 12), 5)


def bell(t, centre, width):
    return jnp.exp(-0.5 * ((t - centre) / width) ** 2)


MODELS = {
    "peak": lambda x, t: x[0] * bell(t, x[1], x[2]) + x[3],
    "step": lambda x, t: x[0] * jax.nn.sigmoid((t - x[1]) / x[2]) + x[3],
    "dose": lambda x, t: x[0] / (1 + ((t + 1.5) / x[1]) ** x[2]) + x[3],
    "bare step": lambda x, t: x[0] * jax.nn.sigmoid((t - x[1]) / x[2]) + x[3] * (t == 2),
    "two widths": lambda x, t: x[0] * bell(t, x[1], jnp.hypot(x[2], x[3])),
    "two heights": lambda x, t: x[0] * x[3] * bell(t, x[1], x[2]),
}
SOLVERS = {
    "auto": {},
    "sparse": {"method": "sparse", "jac_sparsity": np.ones((60, 4), bool)},
    "lm-cg": {"method": "lm-cg"},
}
EXTRA = 16  # further parameters, with which `lm-cg` is judged without matrices
EACH = pytest.mark.parametrize(
    ("solver", "dtype"),
    [
        ("auto", np.float32),
        ("auto", np.float64),
        pytest.param("sparse", np.float32, marks=pytest.mark.exhaustive),
        pytest.param("sparse", np.float64, marks=pytest.mark.exhaustive),
        pytest.param("lm-cg", np.float64, marks=pytest.mark.exhaustive),
    ],
)


def residual(x, model, t, y):
    return jax.lax.switch(model, [*MODELS.values()], x, t) - y


@functools.cache
def program(solver):
    extra = EXTRA * (solver == "lm-cg")

    def extended(x, *args):
        return residual(x[:4], *args), x[4:] - 1

    def run(x0, *args):
        return least_squares(extended, jnp.pad(x0, (0, extra)), args, **SOLVERS[solver])

    return jax.jit(run)


def solve(solver, dtype, name, x0, t, y):
    x0, t, y = (np.asarray(array, dtype) for array in (x0, t, y))
    with jax.enable_x64(dtype == np.float64):
        return jax.device_get(program(solver)(x0, np.int32([*MODELS].index(name)), t, y))


def sharp_features(rng):
    """Data whose feature is sharper than their spacing, and starts on both sides of that."""
    for t in (EVEN, REPEATED) * 10:
        noise, sharpness = rng.normal(0, 0.1, t.size), 10 ** rng.uniform(-3, -0.5)
        yield "peak", [0.3, rng.uniform(-0.8, 1.8), sharpness, 1], t, 1 + noise
        yield "step", [1, rng.uniform(0.2, 0.8), sharpness, 0.1], t, (t > 0.5) + noise
        yield "dose", [1, rng.uniform(1.7, 2.3), 0.3 / sharpness, 0.1], t, (t < 0.5) + noise
        yield "bare step", [1, rng.uniform(0.2, 0.8), sharpness, 0.1], t, (t > 0.5) + noise


@EACH
def test_a_feature_that_fits_single_points_is_no_success(solver, dtype):
    jacobian, statuses = jax.jit(jax.jacfwd(residual)), []
    for name, x0, t, y in sharp_features(np.random.default_rng(0)):
        result = solve(solver, dtype, name, x0, t, y)
        statuses.append(int(result.status))
        if result.success:
            assert result.cost < 1, (name, x0, result.x)  # the noise alone has 0.3
            columns = np.array(jacobian(result.x[:4].astype(float), [*MODELS].index(name), t, y))
            columns /= np.linalg.norm(columns, axis=0) + 1e-300
            assert np.linalg.svd(columns)[1][-1] > 1e-6, (name, x0, result.x)
    assert statuses.count(Status.PLATEAU) >= 20 and statuses.count(Status.CONVERGED) >= 5


@EACH
def test_the_plateau_names_the_width_of_a_peak_on_an_outlier(solver, dtype):
    y = 1 + (np.arange(60) == 30) - 0.1 * (abs(np.arange(60) - 30) == 1)
    result = solve(solver, dtype, "peak", [1, EVEN[30] + 0.003, 0.005, 1], EVEN, y)
    assert result.status == Status.PLATEAU
    assert result.plateau_mask[2] and not result.plateau_mask[3]


@EACH
@pytest.mark.parametrize("name", ["two widths", "two heights"])
def test_a_gauge_in_a_narrow_peak_is_a_success(solver, dtype, name):
    y = 2 * bell(EVEN, 0.5, 0.08) + np.random.default_rng(1).normal(0, 0.02, 60)
    x0 = [1.5, 0.52, 0.07, 0.05 if name == "two widths" else 1]
    result = solve(solver, dtype, name, x0, EVEN, y)
    assert result.success and result.differentiable
    np.testing.assert_allclose(MODELS[name](result.x, EVEN), 2 * bell(EVEN, 0.5, 0.08), atol=0.04)


@pytest.mark.parametrize("method", ["auto", pytest.param("sparse", marks=pytest.mark.exhaustive)])
def test_a_lorentzian_that_contracts_onto_a_point_is_no_success(method):
    y = 1 + (np.arange(60) == 30) - 0.1 * (abs(np.arange(60) - 30) == 1)

    def lorentzian(x):
        return x[0] / (1 + ((EVEN - x[1]) / x[2]) ** 2) + x[3] - y

    start = jnp.array([1, EVEN[30], 1e-7, 1])
    assert least_squares(lorentzian, start, **SOLVERS[method]).status == Status.PLATEAU


@pytest.mark.exhaustive
def test_a_sparse_peak_that_widens_into_a_parabola_is_no_success():
    rng = np.random.default_rng(2)
    for _ in range(10):
        y = 1 - 0.1 * (EVEN - 0.5) ** 2 - 0.02 * (EVEN - 0.5) ** 4 + rng.normal(0, 0.005, 60)
        result = solve("sparse", np.float32, "peak", [0.3, 0.4, 0.6, 0.7], EVEN, y)
        assert not result.success, result.x
