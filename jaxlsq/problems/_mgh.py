"""Sizes, starts and minima of the 35 Moré-Garbow-Hillstrom problems.

J. J. Moré, B. S. Garbow and K. E. Hillstrom, "Testing unconstrained optimization software",
ACM Transactions on Mathematical Software 7 (1981), 17-41.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from . import _mgh_data as data
from . import _mgh_fixed as fixed
from . import _mgh_scalable as scalable
from ._problem import Problem, check_size

# fmt: off
MGH_NAMES = (
    "rose", "froth", "badscp", "badscb", "beale", "jensam", "helix", "bard", "gauss", "meyer",
    "gulf", "box", "sing", "wood", "kowosb", "bd", "osb1", "biggs", "osb2", "watson",
    "rosex", "singx", "pen1", "pen2", "vardim", "trig", "almost", "bv", "ie", "trid",
    "band", "lin", "lin1", "lin0", "cheb",
)
# fmt: on


def mgh(name: str, n: int | None = None, m: int | None = None) -> Problem:
    """One of the 35 problems of Moré, Garbow and Hillstrom (1981), from its standard start.

    Args:
        name: One of `MGH_NAMES`.
        n: The number of parameters, free from "watson" on. It is 10 by default, but 9 for
            "watson", 12 for "singx" and 8 for "cheb".
        m: The number of residuals, at least n. It is free for "jensam", "gulf" and "box" (10 by
            default), "bd" (20), "biggs" (13), the three linear problems (2n) and "cheb" (n).

    A size that is not free may still be passed, if it is the right one. Most of the nonzero
    `minima` are published to six digits only, so compare with them to 1e-5 relative.
    """
    if name not in MGH_NAMES:
        raise ValueError(f"Unknown problem name {name!r}: choose one of {', '.join(MGH_NAMES)}.")
    entry = _Entry(name, n, m)
    is_scalable = MGH_NAMES.index(name) >= MGH_NAMES.index("watson")
    return _scalable_problem(entry) if is_scalable else _fixed_problem(entry)


class _Entry:
    """The name and sizes that were asked for, checked against what the problem allows."""

    def __init__(self, name: str, n: int | None, m: int | None) -> None:
        self.name, self._n, self._m = name, n, m

    def free_n(self, default: int, least: int = 1, most: int | None = None, step: int = 1) -> int:
        n = default if self._n is None else self._n
        check_size(self.name, "n", n, least, most, step)
        return int(n)

    def free_m(self, default: int, least: int, most: int | None = None) -> int:
        m = default if self._m is None else self._m
        check_size(self.name, "m", m, least, most)
        return int(m)

    def build(
        self,
        fun: Callable[..., Array],
        m: int,
        start: ArrayLike,
        args: Sequence[ArrayLike] = (),
        sums_of_squares: Sequence[float] = (0.0,),
    ) -> Problem:
        """The problem with m residuals. Its minima are given as the paper prints them, ‖r‖²."""
        x0 = np.array(start, dtype=np.float64)
        for label, asked, actual in (("n", self._n, x0.size), ("m", self._m, m)):
            if asked is not None:
                check_size(self.name, label, asked, actual, actual)
        arrays = tuple(np.array(arg, dtype=np.float64) for arg in args)
        return Problem(self.name, fun, x0, arrays, tuple(s / 2 for s in sums_of_squares))


def _one_to(count: int) -> np.ndarray:
    return np.arange(1.0, count + 1)


def _fixed_problem(entry: _Entry) -> Problem:
    """Problems 1 to 19. Each is built from its residual, m, start, data and minima."""
    build = entry.build
    match entry.name:
        case "rose":
            return build(scalable.rosenbrock, 2, [-1.2, 1])
        case "froth":
            return build(fixed.freudenstein_roth, 2, [0.5, -2], (), [0, 48.9842])
        case "badscp":
            return build(fixed.powell_badly_scaled, 2, [0, 1])
        case "badscb":
            return build(fixed.brown_badly_scaled, 3, [1, 1])
        case "beale":
            return build(fixed.beale, 3, [1, 1])
        case "jensam":
            m = entry.free_m(10, least=2)
            minima = [124.362] if m == 10 else []
            return build(fixed.jennrich_sampson, m, [0.3, 0.4], [_one_to(m)], minima)
        case "helix":
            return build(fixed.helical_valley, 3, [-1, 0, 0])
        case "bard":
            minima = [8.21487e-3, 17.4286]  # The second is at infinity.
            return build(fixed.bard, 15, [1, 1, 1], (_one_to(15), data.BARD_Y), minima)
        case "gauss":
            t = (8 - _one_to(15)) / 2
            return build(fixed.gaussian, 15, [0.4, 1, 0], (t, data.GAUSS_Y), [1.12793e-8])
        case "meyer":
            t = 45 + 5 * _one_to(16)
            return build(fixed.meyer, 16, [0.02, 4000, 250], (t, data.MEYER_Y), [87.9458])
        case "gulf":
            m = entry.free_m(10, least=3, most=100)
            return build(fixed.gulf, m, [5, 2.5, 0.15], [_one_to(m) / 100])
        case "box":
            m = entry.free_m(10, least=3)
            return build(fixed.box, m, [0, 10, 20], [_one_to(m) / 10])
        case "sing":
            return build(scalable.powell_singular, 4, [3, -1, 0, 1])
        case "wood":
            return build(fixed.wood, 6, [-3, -1, -3, -1])
        case "kowosb":
            table = (data.KOWALIK_OSBORNE_T, data.KOWALIK_OSBORNE_Y)
            minima = [3.07505e-4, 1.02734e-3]  # The second is at infinity.
            return build(fixed.kowalik_osborne, 11, [0.25, 0.39, 0.415, 0.39], table, minima)
        case "bd":
            m = entry.free_m(20, least=4)
            minima = [85822.2] if m == 20 else []
            return build(fixed.brown_dennis, m, [25, 5, -5, -1], [_one_to(m) / 5], minima)
        case "osb1":
            t, start = 10 * np.arange(33.0), [0.5, 1.5, -1, 0.01, 0.02]
            return build(fixed.osborne_1, 33, start, (t, data.OSBORNE_1_Y), [5.46489e-5])
        case "biggs":
            m = entry.free_m(13, least=6)
            minima = [0, 5.65565e-3] if m == 13 else [0]
            return build(fixed.biggs, m, [1, 2, 1, 1, 1, 1], [_one_to(m) / 10], minima)
        case "osb2":
            t, start = np.arange(65.0) / 10, [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5]
            return build(fixed.osborne_2, 65, start, (t, data.OSBORNE_2_Y), [4.01377e-2])
    raise AssertionError(entry.name)


def _scalable_problem(entry: _Entry) -> Problem:
    """Problems 20 to 35."""
    build = entry.build
    match entry.name:
        case "watson":
            n = entry.free_n(9, least=2, most=31)
            minima = {6: [2.28767e-3], 9: [1.39976e-6], 12: [4.72238e-10]}.get(n, [])
            return build(scalable.watson, 31, np.zeros(n), (), minima)
        case "rosex":
            n = entry.free_n(10, least=2, step=2)
            return build(scalable.rosenbrock, n, np.tile([-1.2, 1], n // 2))
        case "singx":
            n = entry.free_n(12, least=4, step=4)
            return build(scalable.powell_singular, n, np.tile([3, -1, 0, 1], n // 4))
        case "pen1":
            n = entry.free_n(10)
            minima = {4: [2.24997e-5], 10: [7.08765e-5]}.get(n, [])
            return build(scalable.penalty_1, n + 1, _one_to(n), (), minima)
        case "pen2":
            n = entry.free_n(10)
            minima = {4: [9.37629e-6], 10: [2.93660e-4]}.get(n, [])
            return build(scalable.penalty_2, 2 * n, np.full(n, 0.5), (), minima)
        case "vardim":
            n = entry.free_n(10)
            return build(scalable.variably_dimensioned, n + 2, 1 - _one_to(n) / n)
        case "trig":
            n = entry.free_n(10)
            # The paper's definition gives 0 only, but its start leads to this local minimum.
            minima = [0, 2.79506e-5] if n == 10 else [0]
            return build(scalable.trigonometric, n, np.full(n, 1 / n), (), minima)
        case "almost":
            n = entry.free_n(10)
            minima = [0, 1] if n >= 3 else [0]  # (0, …, 0, n + 1) is stationary from n = 3 on.
            return build(scalable.brown_almost_linear, n, np.full(n, 0.5), (), minima)
        case "bv":
            n = entry.free_n(10)
            t = _one_to(n) / (n + 1)
            return build(scalable.discrete_boundary_value, n, t * (t - 1))
        case "ie":
            n = entry.free_n(10)
            t = _one_to(n) / (n + 1)
            return build(scalable.discrete_integral_equation, n, t * (t - 1))
        case "trid":
            n = entry.free_n(10)
            return build(scalable.broyden_tridiagonal, n, -np.ones(n))
        case "band":
            n = entry.free_n(10)
            return build(scalable.broyden_banded, n, -np.ones(n))
        case "lin":
            n = entry.free_n(10)
            m = entry.free_m(2 * n, least=n)
            return build(scalable.linear_full_rank, m, np.ones(n), [_one_to(m)], [m - n])
        case "lin1":
            n = entry.free_n(10)
            m = entry.free_m(2 * n, least=n)
            minima = [m * (m - 1) / (4 * m + 2)]
            return build(scalable.linear_rank_1, m, np.ones(n), [_one_to(m)], minima)
        case "lin0":
            n = entry.free_n(10, least=3)
            m = entry.free_m(2 * n, least=n)
            minima = [(m**2 + 3 * m - 6) / (4 * m - 6)]
            return build(scalable.linear_rank_1_zero_border, m, np.ones(n), [_one_to(m)], minima)
        case "cheb":
            n = entry.free_n(8)
            m = entry.free_m(n, least=n)
            square = {8: [3.51687e-3], 10: [6.50395e-3]}.get(n, [0.0] if n <= 9 else [])
            minima = square if m == n else []
            return build(scalable.chebyquad, m, _one_to(n) / (n + 1), [_one_to(m)], minima)
    raise AssertionError(entry.name)
