"""Certified solutions of parametric nonlinear programs."""
