"""`python -m jaxlsq`: one fit, 10,000 fits at once, and a derivative through a fit."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import Result, least_squares, problems

STARTS = 10_000


def main() -> None:
    problem = problems.bod()
    days, demand = problem.args

    def fit(x0: Array, demand: Array) -> Result:
        return least_squares(problem.fun, x0, (days, demand))

    def ultimate_demand(demand: Array) -> tuple[Array, Result]:
        result = fit(jnp.asarray(problem.x0), demand)
        return result.x[0], result

    sensitivity, result = jax.jit(jax.grad(ultimate_demand, has_aux=True))(demand)
    print("Fit of x₁(1 − exp(x₂t)) to the oxygen demand data of Bates and Watts (1988)\n")
    print(result)

    starts = np.random.default_rng(0).uniform([0.1, -2], [10, 0], (STARTS, 2))
    fit_all = jax.jit(jax.vmap(fit, in_axes=(0, None))).lower(starts, demand).compile()
    jax.block_until_ready(fit_all(starts, demand))
    began = time.perf_counter()
    results = jax.block_until_ready(fit_all(starts, demand))
    seconds = time.perf_counter() - began
    costs = np.asarray(results.cost)
    best = np.sum(np.asarray(results.success) & (costs <= np.nanmin(costs) * (1 + 1e-4)))
    print(f"\njit(vmap) over {STARTS:,} starts: {STARTS / seconds:,.0f} solves per second")
    print(f"{best:,} of them reached the best minimum, a cost of {np.nanmin(costs):.6g}")

    print("\nSensitivity of x₁ to each measurement, by jax.grad through the fit")
    for day, value, slope in zip(days, demand, np.asarray(sensitivity), strict=True):
        print(f"  day {day:2.0f}: y = {value:.2f}, ∂x₁/∂y = {slope:+.4f}")


if __name__ == "__main__":
    main()
