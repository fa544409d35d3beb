"""The experiments of the four papers: their printed rows, problems and stopping rules."""

import csv
import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlsq import problems
from jaxlsq.methods import METHODS


class Protocol(NamedTuple):
    """How a paper ends its runs."""

    title: str
    max_steps: int
    has_converged: Callable
    has_stalled: Callable = lambda record: False
    seeks_root: bool = False

    def stop(self, record):
        return self.has_converged(record) | ((record.nit > 0) & self.has_stalled(record))


PROTOCOLS = {
    "zhou-zhang-2010": Protocol(
        "Zhou and Zhang (2010)",
        10_000,
        lambda r: jnp.linalg.norm(r.grad) < 1e-4,
        lambda r: r.decrease <= 1e-12 * jnp.maximum(1, r.cost),
    ),
    "zhou-chen-2010": Protocol(
        "Zhou and Chen (2010)",
        500,
        lambda r: (jnp.linalg.norm(r.grad) <= 1e-5) | (r.cost <= 1e-8),
        lambda r: r.decrease <= 1e-15 * jnp.maximum(1, r.cost + r.decrease),
    ),
    "zhou-2013": Protocol("Zhou (2013)", 100, lambda r: jnp.linalg.norm(r.grad) <= 1e-5),
    "zou-zhang": Protocol(
        "Zou and Zhang", 3000, lambda r: jnp.sqrt(2 * r.cost) <= 1e-3, seeks_root=True
    ),
}


class Case(NamedTuple):
    """One line of a table: a problem and a start, which each of the paper's methods runs."""

    paper: str
    table: str
    problem: str
    n: int
    m: int  # without the penalty rows of the ill-posed problems
    parameter: str
    start: str

    def build(self):
        """The problem, from this start."""
        problem = self._standard_problem()
        if self.start == "standard":
            return problem
        entries = np.array(self.start.split(), float)
        return dataclasses.replace(problem, x0=entries * np.ones(self.n))

    def _standard_problem(self):
        match self.problem:
            case "bod":
                return problems.bod()
            case "para":
                return problems.para(float(self.parameter))
            case "hilbert":
                return problems.hilbert(self.n, float(self.parameter))
            case "fredholm":
                return problems.fredholm(self.n, self.m, float(self.parameter))
            case "trigo" | "signomial":
                return getattr(problems, self.problem)(self.n, self.m)
            case "boundary_value" | "engval":
                return getattr(problems, self.problem)(self.n)
        return problems.mgh(self.problem, self.n, self.m)


class Row(NamedTuple):
    """One printed run."""

    case: Case
    method_name: str
    printed: tuple[str, str, str]  # steps, evaluations and value, any of which may be blank
    value_is: str
    reference: tuple[int, float] | None  # the steps and value to reproduce, if they can be

    def method(self):
        """The method, set up as in the paper's experiment."""
        options = {}
        if self.method_name == "df-mfr":
            options["lengthen"] = False
        if self.method_name == "df-bfgs":
            options["modify_secant"] = False
        if self.case.parameter == "1/k^3":
            options |= {"slack_ratio": 1.0, "slack_power": 3.0}
        return dataclasses.replace(METHODS[self.method_name], **options)

    def value(self, cost):
        """A cost ½‖r‖², in the measure that the table prints."""
        return {"half_sum_sq": cost, "sum_sq": 2 * cost, "norm_r": (2 * cost) ** 0.5}[self.value_is]

    def is_reproduced_by(self, steps, cost):
        """The same steps, and the same value to four digits or to a residual of rounding errors."""
        same = math.isclose(
            self.value(cost), self.reference[1], rel_tol=1e-4, abs_tol=self.value(1e-24)
        )
        return steps == self.reference[0] and same


def read_rows(folder: Path) -> list[Row]:
    with open(folder / "published.csv", newline="") as file:
        return [_parse(line) for line in csv.DictReader(file)]


def _parse(line):
    names = [line[key] for key in ("paper", "table", "problem")]
    case = Case(*names, int(line["n"]), int(line["m"]), line["parameter"], line["start"])
    printed = line["iterations"], line["evaluations"], line["value"]
    reference = None
    if line["reproduces"] == "yes":
        reference = int(line["ref_steps"]), float(line["ref_value"])
    return Row(case, line["method"], printed, line["value_is"], reference)
