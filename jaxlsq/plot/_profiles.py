"""Performance profiles, for comparing methods over a set of problems."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ._axes import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Curves often coincide, and dashes let the lower one show through.
_LINE_STYLES = ("-", "--", "-.", ":")


def performance_profile(
    costs: Mapping[str, Sequence[float]],
    ax: Axes | None = None,
    *,
    max_ratio: float | None = None,
    legend: bool = True,
) -> Axes:
    """Draw the performance profile of Dolan and Moré (2002).

    A method's curve at τ is the share of the problems that it solves within τ times the least cost
    of any method. Its height is thus the share of wins at τ = 1, and the share solved at the right.

    Args:
        costs: For each method's name, its cost on each problem, in the same order: steps,
            evaluations or seconds, say. inf or NaN marks a failure. Where the least cost is 0,
            only the methods with that cost count.
        ax: The axes to draw on; by default those of a new figure.
        max_ratio: The largest τ to show; by default just beyond the largest that occurs.
        legend: Whether to draw a legend.

    Returns:
        The axes.
    """
    ratios = _ratios(costs)
    if max_ratio is None:
        max_ratio = 1.5 * float(np.max(ratios, initial=2, where=np.isfinite(ratios)))
    if not 1 < max_ratio < np.inf:
        raise ValueError(f"max_ratio must be finite and above 1, not {max_ratio!r}.")
    ax = axes_or_new(ax)
    for name, own, style in zip(costs, np.sort(ratios), itertools.cycle(_LINE_STYLES)):
        corners = np.unique([1, *own[own < max_ratio], max_ratio])
        shares = np.searchsorted(own, corners, side="right") / own.size
        ax.step(corners, shares, where="post", linestyle=style, label=name)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, max_ratio), ylim=(0, 1.03))
    ax.set(xlabel="τ: cost over the least cost", ylabel="share of problems")
    if legend:
        ax.legend(loc="lower right")
    return ax


def _ratios(costs: Mapping[str, Sequence[float]]) -> np.ndarray:
    """Each cost over the least one on its problem, with a row for each method."""
    rows = [np.asarray(row, float) for row in costs.values()]
    if not rows or any(row.ndim != 1 or not 0 < row.size == rows[0].size for row in rows):
        shapes = {name: row.shape for name, row in zip(costs, rows, strict=True)}
        raise ValueError(f"costs needs one number for each method and problem, but has {shapes}.")
    table = np.where(np.isnan(rows), np.inf, rows)
    if np.any(table < 0):
        raise ValueError("costs must not be negative: mark a failure with inf or NaN.")
    least = table.min(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.isinf(table), np.inf, np.where(table == least, 1, table / least))
