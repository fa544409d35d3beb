"""The methods: frozen dataclasses, each with a pure `init` and `step`."""

from .._objective import Objective
from ._base import Method, first_record
from ._trust_region import LevenbergMarquardt, TrustRegion

__all__ = ["METHODS", "LevenbergMarquardt", "Method", "Objective", "TrustRegion", "first_record"]

METHODS: dict[str, Method] = {
    method.name: method()
    for method in (
        TrustRegion,
        LevenbergMarquardt,
    )
}
"""Every method by its name, with its default constants."""
