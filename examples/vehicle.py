"""A car on a two-lane road tracks a lane and a speed past an obstacle. Written with CasADi's Opti.

The state is x (m, along the road), y (m, from the right lane's centre), heading (rad) and speed (m/s).
The controls are the steering angle (rad) and the acceleration (m/s²) of a kinematic bicycle.
"""

from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

import lisco_core

TIME_STEP, WHEELBASE, LANE_WIDTH = 0.2, 2.7, 3.5
ROAD = (-0.85, 4.35)  # where the centre of a car 1.8 m wide may be
KEEP_OUT = (5.0, 2.0)  # the half-axes of an ellipse around the obstacle, with room for the car


def rates(state: Any, steering: Any, acceleration: Any) -> Any:
    heading, speed = state[2], state[3]
    turning = speed * ca.tan(steering) / WHEELBASE
    return ca.vertcat(speed * ca.cos(heading), speed * ca.sin(heading), turning, acceleration)


def advance(state: Any, *controls: Any) -> Any:
    """One step of the midpoint rule."""
    return state + TIME_STEP * rates(state + TIME_STEP / 2 * rates(state, *controls), *controls)


def document(horizon: int = 20) -> dict[str, Any]:
    opti = ca.Opti()
    state = opti.variable(horizon + 1, 4)
    steering, acceleration = opti.variable(horizon), opti.variable(horizon)
    start, reference, obstacle = opti.parameter(4), opti.parameter(2), opti.parameter(2)
    x, y, heading, speed = ca.horzsplit(state[1:, :])

    opti.minimize(
        ca.sumsqr(y - reference[0])
        + 0.5 * ca.sumsqr(speed - reference[1])
        + 10 * ca.sumsqr(heading)
        + 50 * ca.sumsqr(steering)
        + 100 * ca.sumsqr(ca.diff(steering))
        + 0.5 * ca.sumsqr(acceleration)
    )
    constraints = {
        "start": [start == state[0, :].T],
        "dynamics": [advance(state[k, :].T, steering[k], acceleration[k]) == state[k + 1, :].T for k in range(horizon)],
        "clearance": [((x - obstacle[0]) / KEEP_OUT[0]) ** 2 + ((y - obstacle[1]) / KEEP_OUT[1]) ** 2 >= 1],
    }
    for group in constraints.values():
        opti.subject_to(group)
    opti.subject_to(opti.bounded(ROAD[0], y, ROAD[1]))
    opti.subject_to(opti.bounded(0, speed, 20))
    opti.subject_to(opti.bounded(-0.4, steering, 0.4))
    opti.subject_to(opti.bounded(-5, acceleration, 2.5))

    # The guess overtakes: at a middling speed, it moves to the left lane within 1.5 s.
    time = TIME_STEP * np.arange(horizon + 1)
    opti.set_initial(state[:, 0], 11 * time)
    opti.set_initial(state[:, 1], LANE_WIDTH * np.minimum(time / 1.5, 1))
    opti.set_initial(state[:, 3], 11)
    opti.set_value(start, [0, 0, 0, 11])
    opti.set_value(reference, [0, 12])
    opti.set_value(obstacle, [25, 0])

    return lisco_core.from_casadi(
        opti,
        name="vehicle",
        description="A car passes an obstacle. start is x (m), y (m), heading (rad) and speed (m/s); "
        "reference is y and speed; obstacle is x and y.",
        variables={"state": state, "steering": steering, "acceleration": acceleration},
        parameters={"start": start, "reference": reference, "obstacle": obstacle},
        constraints=constraints,
        simple_bounds=True,
        p_lower={"start": [-2, -0.5, -0.1, 8], "reference": [-0.5, 8], "obstacle": [15, -1]},
        p_upper={"start": [2, 2, 0.1, 14], "reference": [LANE_WIDTH, 14], "obstacle": [40, 1]},
    )


def main() -> None:
    import common

    parser = common.make_parser(__doc__)
    parser.add_argument("--obstacle", type=float, nargs=2, default=[25, 0], metavar=("X", "Y"))
    parser.add_argument("--plot", type=Path, help="draw the plan into this image file")
    arguments = parser.parse_args()
    solver = common.make_solver(document(), arguments)

    answer = common.require_solved(solver.solve({"obstacle": arguments.obstacle}))
    x, y, _, speed = answer.primal["state"].T
    print(f"Cost {answer.objective:.3f}, {common.summary(answer)}")
    print(f"The car moves out to y = {y.max():.2f} m, and ends at x = {x[-1]:.1f} m with {speed[-1]:.1f} m/s")

    if arguments.plot:
        figure = common.figure(figsize=(10, 2.6))
        axes = figure.subplots()
        around = np.linspace(0, 2 * np.pi, 100)
        outline = arguments.obstacle + np.c_[np.cos(around), np.sin(around)] * KEEP_OUT
        axes.fill(*outline.T, color="tab:red", alpha=0.3)
        for limit in ROAD:
            axes.axhline(limit, color="grey", linestyle="dashed")
        axes.plot(x, y, "o-")
        axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", title="The planned path")
        figure.savefig(arguments.plot)
        print(f"Wrote {arguments.plot}")


if __name__ == "__main__":
    main()
