"""The one place that decides success.

`tolerances` says what small means. `verdict` first tries a certificate that costs no evaluation.
Failing that, `survey` measures the gradient and curvature at the point, `probes` tries the
directions that the survey leaves in doubt, and `verdict` names the outcome.
"""
