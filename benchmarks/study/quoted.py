"""Figures quoted from Lüken and Lucia, "Self-Supervised Learning of Iterative Solvers for Constrained
Optimization", section 6. They trained on an RTX 4090, and timed the double integrator on a Ryzen 9 9950X. The
rows for PDL and DC3 are those that they quote from Park and Van Hentenryck. None was measured here.
"""

# Largest KKT error; median, 95th percentile and largest |u₀ − u₀*|; shares that violate a limit on u₀ and x₁.
CONTROL = {
    "approximate MPC": (None, 4.39e-3, 7.94e-3, 4.50e-2, 0.223, 0.0),
    "predictor": (2.09, 7.95e-3, 3.33e-2, 1.12e-1, 0.243, 0.0),
    "1 step": (1.27, 3.37e-4, 2.56e-3, 2.42e-2, 0.271, 0.0),
    "5 steps": (6.02e-1, 7.84e-8, 4.76e-6, 8.52e-3, 0.022, 0.0),
    "20 steps": (3.13e-3, 6.39e-8, 2.22e-6, 1.28e-3, 0.0012, 0.0),
    "to the end": (9.08e-7, 6.30e-8, 2.11e-6, 1.28e-3, 0.0, 0.0),
}

# Share certified; median, 95th percentile and largest steps; the same of milliseconds; least, median and
# largest speed-up.
CONTROL_TIMES = {
    "with predictor": (1.0, 5, 6, 57, 1.21, 2.05, 12.0, 0.60, 4.16, 8.91),
    "without predictor": (1.0, 9, 11, 117, 2.37, 3.15, 25.1, 0.32, 2.24, 4.55),
    "predictor": (0.0, None, None, None, 0.110, 0.114, 0.195, 35.97, 53.16, 121.11),
    "approximate MPC": (0.0, None, None, None, 0.0886, 0.092, 0.137, 41.60, 61.47, 140.05),
    "ipopt": (1.0, None, None, None, 5.52, 7.47, 12.6, None, None, None),
}
QP_TIMES = {
    "with predictor": (0.9998, 7, 25, 177, 4.59, 15.3, 114, 0.22, 4.53, 9.28),
    "without predictor": (0.997, 18, 46, 244, 10.6, 26.8, 138, 0.16, 1.98, 4.15),
    "predictor": (0.0, None, None, None, 0.0537, 0.0598, 0.0791, 323.06, 401.78, 684.68),
    "ipopt": (1.0, None, None, None, 21.4, 25.6, 36.4, None, None, None),
}

# As above with the 99th percentile in place of the 95th, and then IPOPT's median milliseconds.
HORIZONS = {
    "10": (1.0, 5, 12, 57, 1.21, 3.11, 12.0, 0.60, 4.16, 8.91, 5.52),
    "20": (1.0, 5, 10, 48, 2.41, 4.63, 16.6, 0.80, 2.65, 4.56, 6.67),
    "30": (1.0, 5, 12, 64, 5.21, 10.4, 53.5, 0.31, 1.53, 2.92, 8.74),
}

# Means over five instances: largest and mean gap in percent; largest violation of an equality and of an
# inequality; mean violation of each.
GAPS = {
    "predictor": ("0.479", "0.189", "0.032", "0.059", "0.006", "0.000"),
    "1 step": ("0.103", "0.005", "0.009", "0.023", "0.000", "0.000"),
    "10 steps": ("0.056", "0.000", "0.004", "0.001", "0.000", "0.000"),
    "to the end": ("0.000",) * 6,
    "PDL": ("-", "0.324", "0.004", "0.001", "0.001", "0.000"),
    "DC3": ("-", "4.103", "0.000", "0.000", "0.000", "0.000"),
}
