"""What derivatives cost beside a plain solve, whether they are right, and the layer beside cvxpylayers.

    python -m benchmarks.derivatives cost cart_pole quadrotor power_flow_118 --budget 20
    python -m benchmarks.derivatives accuracy crane springs cart_pole_units --budget 0
    python -m benchmarks.derivatives cvxpylayers      # needs `pip install cvxpylayers`

Names are those of benchmarks.export.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")  # before NumPy loads its BLAS

import argparse
import time

import numpy as np
import torch

import lisco_core
from benchmarks.export.__main__ import solver_for
from lisco_core.bench.summary import number, table
from lisco_core.export.design import new_points
from lisco_core.problems.inputs.values import unflatten

FIRST_CONTROL = {"cart_pole": "force[0]", "quadrotor": "x[:4]"}
BATCH, HORIZON, STATES, CONTROLS = 128, 20, 8, 4


def in_turns(calls, turn, seconds=4):
    """The median seconds of each. A call takes the number of its round."""
    times, deadline, first = [[] for _ in calls], time.monotonic() + seconds, 0
    while time.monotonic() < deadline or first < 5 * turn:
        for call, own in zip(calls, times, strict=True):
            for k in range(first, first + turn):
                began = time.perf_counter()
                call(k)
                own.append(time.perf_counter() - began)
        first += turn
    return [np.median(own) for own in times]


def cost(name, solver):
    """Each call reads what a controller would."""
    points, cells = new_points(solver, BATCH), [name]
    solver.solve(points[0], sensitivities=[solver.nlp.variables[0].name + "[0]"])
    solver.prepare()
    if name in FIRST_CONTROL:
        wanted = (FIRST_CONTROL[name],)

        def with_gain(k):
            answer = solver.solve(points[k % BATCH], sensitivities=wanted)
            return answer.primal, answer.sensitivities

        plain, more = in_turns([lambda k: solver.solve(points[k % BATCH]).primal, with_gain], 20)
        cells += [number(1e6 * plain), number(more / plain, "×")]
    layer, blocks = lisco_core.layer(solver), solver.nlp.parameters
    tensors = {b.name: torch.tensor(points[:, b.span].reshape(-1, *b.shape), requires_grad=True) for b in blocks}

    def both(_):
        outputs = list(layer(tensors).values())
        torch.autograd.grad(outputs, list(tensors.values()), [each.detach() for each in outputs])

    forward, whole = in_turns([lambda _: layer(tensors), both], 1)
    return [*cells, *["-"] * (3 - len(cells)), number(1e3 * forward), number(whole / forward, "×")]


def accuracy(name, solver):
    """Along a random direction, against central differences of IPOPT from our answer."""
    points, random, errors, reasons = new_points(solver, 200), np.random.default_rng(0), [], set()
    spread, variables = points.std(axis=0), solver.nlp.variables
    for p in points[:5]:
        answer, step = solver.solve(p, sensitivities=True), 1e-5 * spread * random.normal(size=len(p))
        along = unflatten(solver.nlp.parameters, step)
        found = np.concatenate(
            [
                np.ravel(sum(np.tensordot(slopes[q], along[q], np.ndim(along[q])) for q in along))
                for slopes in (*(answer.sensitivities[v.name] for v in variables), answer.objective_gradient)
            ]
        )
        if np.isnan(found).any():
            reasons.add(answer.warnings[-1].partition(": ")[2])
            continue
        ends = [
            solver.solve(p + s * step, method="ipopt", initial=answer, tolerance=1e-10, max_iterations=200)
            for s in (1, -1)
        ]
        above, below = (np.r_[*(np.ravel(each.primal[v.name]) for v in variables), each.objective] for each in ends)
        gap, expected = abs(found - (above - below) / 2), abs(above - below) / 2
        errors.append((gap[:-1].max() / expected[:-1].max(), gap[-1] / expected[-1]))
    worst = [f"{each:.0e}" for each in np.max(errors, axis=0)] if errors else ["-", "-"]
    return [name, len(errors), *worst, "; ".join(sorted(reasons))]


def linear_quadratic():
    """Stable random systems, of whose controls about a third is at a bound. The cost is that of `root` @ (x, u)."""
    random, size = np.random.default_rng(0), STATES + CONTROLS
    arrays = {
        "A": 0.9 * np.linalg.qr(np.eye(STATES) + 0.2 * random.normal(size=(BATCH, STATES, STATES)))[0],
        "B": 0.3 * random.normal(size=(BATCH, STATES, CONTROLS)),
        "b": 0.2 * random.normal(size=(BATCH, STATES)),
        "root": np.eye(size) + 0.1 * random.normal(size=(BATCH, size, size)),
        "x_init": 2 * random.normal(size=(BATCH, STATES)),
    }
    document = {
        "name": "linear_quadratic",
        "kind": "mpc",
        "horizon": HORIZON,
        "states": {"x": {"shape": [STATES]}},
        "controls": {"u": {"shape": [CONTROLS], "lower": -0.25, "upper": 0.25}},
        "parameters": {name: {"shape": list(array.shape[1:])} for name, array in arrays.items()},
        "dynamics": {"x": "A @ x + B @ u + b"},
        "stage_cost": f"sumsqr(root[:, :{STATES}] @ x + root[:, {STATES}:] @ u)",
    }
    return document, {name: torch.tensor(array, requires_grad=True) for name, array in arrays.items()}


def against_cvxpylayers():
    """Ours is untrained. Both use every core."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    document, tensors = linear_quadratic()
    q = {name: cp.Parameter(tensor.shape[1:]) for name, tensor in tensors.items()}
    x, u = cp.Variable((STATES, HORIZON + 1)), cp.Variable((CONTROLS, HORIZON))
    offsets = cp.reshape(q["b"], (STATES, 1), order="F") @ np.ones((1, HORIZON))
    limits = [x[:, 0] == q["x_init"], x[:, 1:] == q["A"] @ x[:, :-1] + q["B"] @ u + offsets, u <= 0.25, u >= -0.25]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(q["root"] @ cp.vstack([x[:, :-1], u]))), limits)
    theirs, ours = CvxpyLayer(problem, list(q.values()), [u]), lisco_core.layer(lisco_core.load(document))
    weights = torch.tensor(np.random.default_rng(1).normal(size=(HORIZON, CONTROLS)))

    def gradients(controls):
        return torch.cat(
            [each.flatten(1) for each in torch.autograd.grad((controls * weights).sum(), list(tensors.values()))], 1
        )

    def by_them(**options):
        return gradients(theirs(*tensors.values(), solver_args=options)[0].transpose(1, 2))

    found = gradients(controls := ours(tensors)["u"])
    ours.solver.prepare()
    print(f"{(controls.abs() > 0.25 - 1e-9).double().mean():.0%} of the controls are at a bound.")
    for name, options in {"its defaults": {}, "its exact mode": {"eps": 1e-9, "mode": "dense"}}.items():
        errors = (by_them(**options) - found).abs().amax(1) / found.abs().amax(1)
        print(f"With {name}, gradients differ by {errors.median():.0e} in the median and {errors.max():.0e} at most.")
    own, other = in_turns([lambda _: gradients(ours(tensors)["u"]), lambda _: by_them()], 1)
    print(f"Ours takes {1e3 * own:.0f} ms, and cvxpylayers with its defaults {1e3 * other:.0f} ms: {other / own:.0f}×.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["cost", "accuracy", "cvxpylayers"])
    parser.add_argument("problems", nargs="*", metavar="NAME")
    parser.add_argument("--budget", type=float, default=20, help="seconds for each training (default: 20)")
    arguments = parser.parse_args()
    if arguments.what == "cvxpylayers":
        return against_cvxpylayers()
    measure, header = {
        "cost": (cost, ["plain µs", "with the first control's gain", f"forward ms for {BATCH}", "with backward"]),
        "accuracy": (accuracy, ["points of 5", "variables' error", "objective's", "why the others have none"]),
    }[arguments.what]
    return print(
        table(["problem", *header], [measure(name, solver_for(name, arguments.budget)) for name in arguments.problems])
    )


if __name__ == "__main__":
    main()
