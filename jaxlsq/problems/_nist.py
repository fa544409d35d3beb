"""A reader for the nonlinear regression files of NIST's Statistical Reference Datasets."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from jax import Array

from ._nist_models import MODELS, Model
from ._problem import Problem

NIST_NAMES = tuple(MODELS)


@dataclass(frozen=True, eq=False, kw_only=True)
class NistProblem(Problem):
    """A NIST fit, with ``fun(b, t, y) = model(b, t) - y`` and the certified cost in `minima`.

    Attributes:
        starts: NIST's two starts, of shape (2, n). The first, which is `x0`, is the farther one.
        certified: The certified parameters.
        certified_std: Their certified standard deviations.
        model: The prediction ``model(b, t)``.
    """

    starts: np.ndarray
    certified: np.ndarray
    certified_std: np.ndarray
    model: Model


def read_nist(path: str | os.PathLike[str]) -> NistProblem:
    """Read one of NIST's 27 files, such as Misra1a.dat.

    The file's header selects the model, so the file may have any name. For Nelson, `y` is the
    logarithm of the response and `t` has shape (m, 2).

    Raises:
        ValueError: If the file is not one of the 27, or is damaged or cut short.
    """
    text = Path(path).read_text(encoding="utf-8-sig", errors="replace")
    try:
        return _parse(text)
    except ValueError as error:
        raise ValueError(
            f"Cannot read {os.fspath(path)}: {error}. Pass a complete, unedited .dat file from "
            "the nonlinear regression section of NIST's Statistical Reference Datasets."
        ) from None


def _parse(text: str) -> NistProblem:
    name = _field(text, "Dataset Name")
    if name not in MODELS:
        raise ValueError(f"its data set {name!r} is none of {', '.join(NIST_NAMES)}")
    model, n = MODELS[name]
    parameter_lines = re.findall(r"^ *b\d+ *=(.*)$", text, re.MULTILINE)
    parameters = _table(parameter_lines, "parameters", rows=n, columns=4).T
    sum_of_squares = float(_field(text, "Residual Sum of Squares"))
    return NistProblem(
        name=name,
        fun=_residual_of(model),
        x0=parameters[0].copy(),
        args=_observations(text, name),
        minima=(sum_of_squares / 2,),
        starts=parameters[:2].copy(),
        certified=parameters[2].copy(),
        certified_std=parameters[3].copy(),
        model=model,
    )


def _observations(text: str, name: str) -> tuple[np.ndarray, np.ndarray]:
    m = int(_field(text, "Number of Observations"))
    # An earlier line that starts with "Data:" only describes the variables.
    heading = re.search(r"^Data: +y +x.*$", text, re.MULTILINE)
    if heading is None:
        raise ValueError("it has no table of observations")
    lines = [line for line in text[heading.end() :].splitlines() if line.strip()]
    table = _table(lines, "observations", rows=m, columns=3 if name == "Nelson" else 2)
    if name == "Nelson":
        return table[:, 1:].copy(), np.log(table[:, 0])
    return table[:, 1].copy(), table[:, 0].copy()


def _field(text: str, label: str) -> str:
    found = re.search(rf"^{label}: *(\S+)", text, re.MULTILINE)
    if found is None:
        raise ValueError(f"it has no line '{label}:'")
    return found[1]


def _table(lines: list[str], what: str, rows: int, columns: int) -> np.ndarray:
    if len(lines) != rows:
        raise ValueError(f"it has {len(lines)} {what} where {rows} are expected")
    for line in lines:
        if len(line.split()) != columns:
            raise ValueError(f"the row {line.strip()!r} of its {what} needs {columns} numbers")
    return np.array([line.split() for line in lines], dtype=np.float64).reshape(rows, columns)


@cache
def _residual_of(model: Model) -> Callable[..., Array]:
    """One residual function per model, so that reading a file again compiles nothing again."""

    def residual(b: Array, t: Array, y: Array) -> Array:
        return model(b, t) - y

    return residual
