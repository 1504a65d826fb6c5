"""Drives an electric van over a hill on little energy. The road and the motor's losses are tables.

The steps are stretches of 100 m. The state is the kinetic energy per mass (J/kg), and the control the force (kN).
"""

from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, RectBivariateSpline
from scipy.optimize import minimize

STRETCHES, STRETCH, MASS, HURRY = 12, 100.0, 2.4, 9.0  # m, t, and the kJ that a second is worth
MARKS, HEIGHTS = [0, 200, 400, 600, 800, 1000, 1200], [0, 3, 14, 22, 17, 6, 2]
SPEEDS, FORCES = [0, 10, 20, 30, 40], [-3, -1.5, 0, 1.5, 3]
LOSSES = [  # kW, with a row for each speed
    [5.0, 1.3, 0.2, 1.2, 4.6],
    [6.4, 2.1, 0.6, 1.9, 5.9],
    [8.9, 3.6, 1.4, 3.3, 8.2],
    [12.6, 5.9, 2.7, 5.4, 11.7],
    [17.8, 9.2, 4.6, 8.5, 16.5],
]


def document() -> dict[str, Any]:
    return {
        "name": "hill_drive",
        "kind": "mpc",
        "horizon": STRETCHES,
        "states": {"energy": {"lower": 10, "upper": 700, "initial": 150}},
        "controls": {"force": {"lower": -3, "upper": 3}},
        "parameters": {
            "energy_init": {"lower": 50, "upper": 300},
            "place": {"per_stage": True, "default": (STRETCH * (np.arange(STRETCHES) + 0.5)).tolist()},
        },
        "constants": {"stretch": STRETCH, "mass": MASS, "hurry": HURRY},
        "tables": {
            "height": {"method": "bspline", "grid": MARKS, "values": HEIGHTS},
            "loss": {"method": "bspline", "grid": [SPEEDS, FORCES], "values": LOSSES},
        },
        "definitions": {"speed": "sqrt(2 * energy)", "slope": "height(place, derivative=1)"},
        "dynamics": {"energy": "energy + stretch * (force / mass - 9.81 * (slope + 0.01) - 0.0005 * energy)"},
        "stage_cost": "stretch * (force + (loss(speed, force) + hurry) / speed)",
        "terminal_cost": "-mass * energy",
    }


def reference(speed: float) -> np.ndarray:
    """The best forces by SciPy alone: its splines, a simulation, and a search over the forces."""
    slopes = CubicSpline(MARKS, HEIGHTS)(STRETCH * (np.arange(STRETCHES) + 0.5), 1)
    loss = RectBivariateSpline(SPEEDS, FORCES, LOSSES)

    def cost(forces: np.ndarray) -> float:
        energy, total = speed**2 / 2, 0.0
        for force, slope in zip(forces, slopes, strict=True):
            now = np.sqrt(2 * max(energy, 1))
            total += STRETCH * (force + (loss.ev(now, force) + HURRY) / now)
            energy += STRETCH * (force / MASS - 9.81 * (slope + 0.01) - 0.0005 * energy)
        return total - MASS * energy

    guess = MASS * 9.81 * (slopes + 0.02)
    return minimize(cost, guess, method="SLSQP", bounds=[(-3, 3)] * STRETCHES, tol=1e-12).x


def main() -> None:
    import common

    parser = common.make_parser(__doc__)
    parser.add_argument("--speed", type=float, default=18, help="at the start, in m/s (default: 18)")
    arguments = parser.parse_args()
    solver = common.make_solver(document(), arguments)

    answer = common.require_solved(solver.solve({"energy_init": arguments.speed**2 / 2}))
    print(f"Cost {answer.objective:.1f} kJ, {common.summary(answer)}")
    print("Speeds in m/s:", np.sqrt(2 * answer.primal["energy"]).round(1))
    print(f"The forces differ from SciPy's by {abs(answer.primal['force'] - reference(arguments.speed)).max():.1e} kN")


if __name__ == "__main__":
    main()
