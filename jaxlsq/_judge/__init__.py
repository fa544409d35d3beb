"""The one place that decides success.

`tolerances` says what small means. `verdict` first asks for a `certificate`, which is cheap.
Failing that, `survey` or `matrix_free` measures the gradient and curvature at the point, `probes`
tries the directions that are left in doubt, and `verdict` names the outcome.
"""
