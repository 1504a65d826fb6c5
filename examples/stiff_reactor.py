"""Feeds a stirred tank so that its product reaches a target. The model is stiff and has an algebraic variable.

A reacts to an intermediate B, which turns into the product C 400 times as fast. Some of A is bound in pairs that do
not react, in an equilibrium that is an equation. Amounts are in mol/l, the feed in tank volumes a minute.
"""

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

HORIZON, MOVES, SLOW, FAST, PAIRING, INLET = 8, 3, 1.5, 600.0, 0.8, 3.0
TIME_STEPS = [0.25] * 4 + [0.5] * 4  # minutes; the far future needs less detail


def document() -> dict[str, Any]:
    return {
        "name": "stiff_reactor",
        "kind": "mpc",
        "horizon": HORIZON,
        "control_horizon": MOVES,
        "time_step": TIME_STEPS,
        "integrator": "collocation",
        "states": {name: {"lower": 0, "upper": INLET, "initial": 0.5} for name in "abc"},
        "algebraic": {"free": {"lower": 0, "initial": 0.3}},
        "controls": {"feed": {"lower": 0.05, "upper": 2}},
        "parameters": {
            "a_init": {"lower": 0.2, "upper": 2, "default": 0.5},
            "b_init": {"lower": 0, "upper": 0.01, "default": 0},
            "c_init": {"lower": 0, "upper": 2, "default": 0.2},
            "target": {"lower": 0.4, "upper": 1.2},
        },
        "constants": {"slow": SLOW, "fast": FAST, "pairing": PAIRING, "inlet": INLET},
        "equations": {"equilibrium": "free + 2 * pairing * free**2 == a"},
        "dynamics": {
            "a": "feed * (inlet - a) - slow * free",
            "b": "slow * free - (fast + feed) * b",
            "c": "fast * b - feed * c",
        },
        "stage_cost": "time_step * ((c - target)**2 + 0.01 * feed**2)",
    }


def reference(target: float) -> np.ndarray:
    """The best feeds by SciPy alone: an adaptive stiff integrator, and bounded least squares."""

    def rates(_: float, state: np.ndarray, feed: float) -> list[float]:
        a, b, c = state
        reaction = SLOW * (np.sqrt(1 + 8 * PAIRING * a) - 1) / (4 * PAIRING)
        return [feed * (INLET - a) - reaction, reaction - (FAST + feed) * b, FAST * b - feed * c]

    def misses(feeds: np.ndarray) -> np.ndarray:
        state, rows = np.array([0.5, 0, 0.2]), []
        for k, step in enumerate(TIME_STEPS):
            feed = feeds[min(k, MOVES - 1)]
            rows += [np.sqrt(step) * (state[2] - target), np.sqrt(step) * 0.1 * feed]
            state = solve_ivp(rates, (0, step), state, "LSODA", args=(feed,), rtol=1e-8, atol=1e-9).y[:, -1]
        return np.array(rows)

    return least_squares(misses, np.full(MOVES, 0.5), "3-point", (0.05, 2), "dogbox", diff_step=1e-3).x


def main() -> None:
    import common

    parser = common.make_parser(__doc__)
    parser.add_argument("--target", type=float, default=0.7, help="of the product, in mol/l (default: 0.7)")
    arguments = parser.parse_args()
    solver = common.make_solver(document(), arguments)

    answer = common.require_solved(solver.solve({"target": arguments.target}))
    print(f"Cost {answer.objective:.4f}, {common.summary(answer)}")
    print("Feeds:", answer.primal["feed"].round(3), "Product:", answer.primal["c"].round(2))
    print(f"The feeds differ from SciPy's by {abs(answer.primal['feed'] - reference(arguments.target)).max():.1e}")


if __name__ == "__main__":
    main()
