"""A method's constants, as dataclass fields that know their range."""

import dataclasses
import math
import numbers
from typing import Any


def constant(default: float, *, above: float | None = None, below: float = math.inf) -> Any:
    """A field for a number in (above, below). Without `above`, it may be 0 but not negative."""
    return dataclasses.field(default=default, metadata={"range": (above, below)})


def check_constants(method: Any) -> None:
    """Raise unless each flag is a bool, and each `constant` a number in its range."""
    for field in dataclasses.fields(method):
        value, label = getattr(method, field.name), f"{type(method).__name__}'s {field.name}"
        if isinstance(field.default, bool) and not isinstance(value, bool):
            raise TypeError(f"{label} must be True or False, not {value!r}.")
        if "range" not in field.metadata:
            continue
        whole = isinstance(field.default, int)
        kind = numbers.Integral if whole else numbers.Real
        if isinstance(value, bool) or not isinstance(value, kind):
            raise TypeError(f"{label} must be a Python {'int' if whole else 'float'}: {value!r}.")
        number = int(value) if whole else float(value)  # type: ignore[call-overload]
        above, below = field.metadata["range"]
        if not ((number >= 0 if above is None else number > above) and number < below):
            lower = "[0" if above is None else f"({above:g}"
            raise ValueError(f"{label} must lie in {lower}, {below:g}), not {value!r}.")
        # A NumPy scalar would promote float32 to float64.
        object.__setattr__(method, field.name, number)
