"""Bounded problems beside SciPy's trf at tight tolerances, in float64.

    python -m bench.bounded [--random N] [--only TEXT]

The problems are seeded random fits in random boxes, and the Moré–Garbow–Hillstrom problems with
bounds that cut off their minima. It fails on a false success, or unless the cost is as low as trf's
on 95% of each set. Nearly all of its time goes to compiling one program for each size.
"""

import argparse
import functools
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxlsq
from jaxlsq.problems import MGH_NAMES, mgh

ROWS = 40
CUTS_PER_PROBLEM = 3
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 2000}


class Case(NamedTuple):
    name: str
    fun: Callable  # (x, data) → residual
    data: tuple
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Score(NamedTuple):
    name: str
    status: jaxlsq.Status
    cost: float
    polished: float  # the lowest cost that SciPy reaches from our answer
    trf: float  # the cost that trf reaches from the same start
    nfev: int
    trf_nfev: int

    @property
    def false_success(self):
        return self.status > 0 and is_lower(self.polished, self.cost)

    @property
    def denied_success(self):
        return self.status <= 0 and not is_lower(self.polished, self.cost)

    @property
    def as_low(self):
        return np.isfinite(self.cost) and not is_lower(self.trf, self.cost, 1e-6)


def is_lower(cost, than, relative=1e-4):
    return than - cost > max(relative * than, 1e-12)


def two_decays(x, t, a):
    return x[0] * jnp.exp(-x[1] * t) + x[2] * jnp.exp(-4 * x[3] * t)


def peak(x, t, a):
    return x[0] * jnp.exp(-(((t - x[1]) / x[2]) ** 2)) + x[3]


def damped_wave(x, t, a):
    return x[0] * jnp.exp(-x[1] * t / 4) * jnp.sin(x[2] * t + x[3])


def rational(x, t, a):
    return (x[0] + x[1] * t) / (1 + (x[2] * t) ** 2) + x[3] * t


def ill_conditioned(x, t, a):
    return (a * np.logspace(0, -4, 8)[None, :]) @ jnp.cumsum(x)


def quadratic(x, t, a):
    return a @ x + (a[::-1] @ x) ** 2 / 8


def saturating(x, t, a):
    return jnp.tanh(a @ x / 4) + jnp.exp(a[::-1] @ x / 8)


def convolution(x, t, a):
    return jnp.exp(-((t[:, None] - np.linspace(0, 4, 8)[None, :]) ** 2)) @ x**3


MODELS = {
    4: [two_decays, peak, damped_wave, rational],
    8: [ill_conditioned, quadratic, saturating, convolution],
}


@functools.cache
def residual_of(model):
    return lambda x, data: model(x, *data[:2]) - data[2]


def random_case(seed):
    """Each side of the box is absent, loose, or cuts off the truth. Some starts are on a bound."""
    rng = np.random.default_rng(seed)
    n = (4, 8)[seed % 2]
    model = MODELS[n][seed // 2 % 4]
    t, a, truth = np.linspace(0, 4, ROWS), rng.normal(size=(ROWS, n)), rng.uniform(0.5, 2, n)
    y = np.asarray(model(truth, t, a)) + rng.choice([0, 0.01, 0.3]) * rng.normal(size=ROWS)
    centre, half = truth * rng.uniform(0.6, 1.4, n), truth * 10 ** rng.uniform(-1.5, -0.3, n)
    x0 = centre + half * np.clip(rng.uniform(-1.3, 1.3, n), -1, 1)
    lower = np.where(rng.random(n) < 0.25, -np.inf, centre - half)
    upper = np.where(rng.random(n) < 0.25, np.inf, centre + half)
    return Case(f"{model.__name__}/{seed}", residual_of(model), (t, a, y), x0, lower, upper)


def cut_cases(name):
    """About half of the parameters get a bound between the start and the free minimum."""
    problem = mgh(name)
    x0, endless = problem.x0, np.full(problem.x0.size, np.inf)
    free = Case(name, lambda x, _: problem.fun(x, *problem.args), (), x0, -endless, endless)
    minimum = run_scipy(free, x0, "trf").x
    moves = np.abs(minimum - x0) > 1e-6 * np.abs(minimum)
    for cut in range(CUTS_PER_PROBLEM):
        rng = np.random.default_rng([MGH_NAMES.index(name), cut])
        bounded = moves & (rng.random(x0.size) < 0.5)
        bounded[rng.choice(np.flatnonzero(moves))] = True
        edge = minimum + rng.uniform(0.05, 0.6, x0.size) * (x0 - minimum)
        lower = np.where(bounded & (minimum < x0), edge, -np.inf)
        upper = np.where(bounded & (minimum > x0), edge, np.inf)
        yield free._replace(name=f"{name}/{cut}", lower=lower, upper=upper)


@functools.cache
def compiled(fun):
    return jax.jit(fun), jax.jit(jax.jacfwd(fun))


def run_scipy(case, x0, method):
    fun, jac = (lambda x, f=f: np.array(f(x, case.data)) for f in compiled(case.fun))
    with warnings.catch_warnings(action="ignore"):
        bounds = case.lower, case.upper
        return scipy.optimize.least_squares(fun, x0, jac, bounds, method=method, **TIGHT)


def shared_solver(cases):
    """One program for all the cases of one size, since compiling takes far longer than solving."""
    funs = list(dict.fromkeys(case.fun for case in cases))
    lengths = [jax.eval_shape(fun, cases[0].x0, cases[0].data).size for fun in funs]
    branches = [
        lambda x, data, fun=fun, m=m: jnp.pad(fun(x, data), (0, max(lengths) - m))
        for fun, m in zip(funs, lengths, strict=True)
    ]

    def residual(x, index, data):
        return jax.lax.switch(index, branches, x, data)

    def solve(case):
        args = np.int32(funs.index(case.fun)), case.data
        return jaxlsq.least_squares(residual, case.x0, args, bounds=(case.lower, case.upper))

    return solve


def score(cases):
    for n in sorted({case.x0.size for case in cases}):
        group = [case for case in cases if case.x0.size == n]
        solve = shared_solver(group)
        for case in group:
            ours, trf = solve(case), run_scipy(case, case.x0, "trf")
            polished = min(run_scipy(case, np.array(ours.x), m).cost for m in ("trf", "dogbox"))
            status, cost = jaxlsq.Status(int(ours.status)), float(ours.cost)
            yield Score(case.name, status, cost, polished, trf.cost, int(ours.nfev), trf.nfev)


def summarize(title, scores):
    """Print the figures and each case that went wrong. Returns whether the set passes."""
    false, denied, as_low = np.sum(
        [(s.false_success, s.denied_success, s.as_low) for s in scores], 0
    )
    lower = sum(is_lower(s.cost, s.trf, 1e-6) for s in scores)
    nfev = np.exp(np.mean(np.log([(s.nfev, s.trf_nfev) for s in scores]), axis=0))
    print(f"{title}: {len(scores)} problems, {sum(s.status > 0 for s in scores)} successes")
    print(f"  false successes {false}, denied successes {denied}")
    print(f"  cost as low as trf's on {as_low} ({as_low / len(scores):.1%}), lower on {lower}")
    print(f"  evaluations, geometric mean: {nfev[0]:.1f}, trf {nfev[1]:.1f}")
    for s in scores:
        if s.false_success or s.status <= 0 or not s.as_low:
            costs = f"cost {s.cost:.8g}, polished {s.polished:.8g}, trf {s.trf:.8g}"
            print(f"    {s.name:20} {s.status.name:10} nfev {s.nfev:4}, {costs}")
    return false == 0 and as_low >= 0.95 * len(scores)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--random", type=int, default=400, help="how many random problems")
    parser.add_argument("--only", default="", help="run the problems whose name holds this text")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    randoms = [
        case for case in map(random_case, range(options.random)) if options.only in case.name
    ]
    cut = [case for name in MGH_NAMES if options.only in name for case in cut_cases(name)]
    sets = {"Random": randoms, "Moré–Garbow–Hillstrom": cut}
    passed = [summarize(title, list(score(cases))) for title, cases in sets.items() if cases]
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
