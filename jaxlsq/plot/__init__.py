"""Plots. Drawing one needs matplotlib, which comes with `pip install 'jaxlsq[plot]'`."""

from ._profiles import performance_profile

__all__ = ["performance_profile"]
