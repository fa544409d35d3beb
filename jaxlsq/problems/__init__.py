"""Standard test problems, each a residual function with its start and its published minima.

Evaluate one as ``problem.fun(problem.x0, *problem.args)``.
"""

from ._mgh import MGH_NAMES, mgh
from ._nist import NIST_NAMES, NistProblem, read_nist
from ._problem import Problem
from ._symmetric import boundary_value, engval, no_root
from ._zhou_chen import bod, fredholm, hilbert, para, signomial, trigo

__all__ = [
    "MGH_NAMES",
    "NIST_NAMES",
    "NistProblem",
    "Problem",
    "bod",
    "boundary_value",
    "engval",
    "fredholm",
    "hilbert",
    "mgh",
    "no_root",
    "para",
    "read_nist",
    "signomial",
    "trigo",
]
