"""Nonlinear least squares for JAX."""
