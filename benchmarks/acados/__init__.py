"""LISCO beside acados in closed loops. Run it as `python -m benchmarks.acados`."""
