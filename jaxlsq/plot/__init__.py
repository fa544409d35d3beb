"""Plots. Drawing one needs matplotlib, which comes with `pip install 'jaxlsq[plot]'`."""

from ._convergence import convergence
from ._fit import fit
from ._minima import minima
from ._profiles import performance_profile

__all__ = ["convergence", "fit", "minima", "performance_profile"]
