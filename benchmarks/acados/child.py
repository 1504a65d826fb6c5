"""Runs in acados's environment, in a scratch folder. It answers each line of JSON with a run along those states."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from acados.acados_template import AcadosOcp, AcadosOcpSolver
from benchmarks.acados.plants import PLANTS, Plant

TOLERANCE = 1e-6
_SETTLING_STEPS = 30  # real-time iterations at the first state, so that they too go on from a solution


def formulate(plant: Plant) -> AcadosOcp:
    ocp = AcadosOcp()
    model, cost, limits = ocp.model, ocp.cost, ocp.constraints
    x, u = plant.symbols()
    nx, nu = x.numel(), u.numel()
    time_step = plant.time_step or 1.0
    model.name = "plant"
    model.x, model.u = x, u
    model.disc_dyn_expr = plant.next_state(x, u)
    model.f_expl_expr = plant.dynamics(x, u)
    ocp.dims.N = plant.horizon
    ocp.solver_options.tf = plant.horizon * time_step

    # acados halves each square, and multiplies a stage's cost by the time step.
    cost.cost_type = cost.cost_type_e = "LINEAR_LS"
    cost.W = np.diag(plant.state_weights + plant.control_weights) * 2 / time_step
    cost.W_e = np.diag(plant.state_weights) * 2.0
    cost.Vx, cost.Vu = np.hsplit(np.eye(nx + nu), [nx])
    cost.Vx_e = np.eye(nx)
    cost.yref = np.zeros(nx + nu)
    cost.yref_e = np.zeros(nx)

    limits.x0 = np.zeros(nx)
    limits.idxbu = np.arange(nu)
    limits.ubu = np.full(nu, float(plant.control_limit))
    limits.lbu = -limits.ubu
    if plant.state_limits:
        limits.idxbx = limits.idxbx_e = np.array(list(plant.state_limits))
        limits.ubx = limits.ubx_e = np.array(list(plant.state_limits.values()), float)
        limits.lbx = limits.lbx_e = -limits.ubx
    return ocp


@cache
def build(name: str, **options: Any) -> AcadosOcpSolver:
    """Set-ups with the same integrator share the plant's object files, which take longest to compile."""
    ocp = formulate(PLANTS[name])
    fixed = {"hessian_approx": "GAUSS_NEWTON", "tol": TOLERANCE, "ext_fun_compile_flags": "-O3 -march=native"}
    for option, value in (fixed | options).items():
        if value is not None:
            setattr(ocp.solver_options, option, value)
    folder = Path(tempfile.mkdtemp(dir=Path.cwd()))
    objects = Path(f"{name}-{options['integrator_type']}")
    objects.mkdir(exist_ok=True)
    ocp.code_export_directory = str(folder)
    description = str(folder / "ocp.json")
    AcadosOcpSolver.generate(ocp, json_file=description)
    for path in objects.iterdir():
        shutil.copy(path, folder / "plant_model")
    subprocess.run(["make", "ocp_shared_lib"], cwd=folder, check=True)
    for path in folder.glob("plant_model/*.o"):
        shutil.copy(path, objects)
    return AcadosOcpSolver(ocp, json_file=description, generate=False, build=False)


def shift(solver: AcadosOcpSolver) -> None:
    for field, last in ("x", solver.N), ("u", solver.N - 1):
        for stage in range(last):
            solver.set(stage, field, solver.get(stage + 1, field))


def follow(name: str, states: list[list[float]], shifts: bool, warm_qp: int, **options: Any) -> dict[str, list[Any]]:
    """Each solve goes on from the last. The first has no start, and is left out."""
    solver = build(name, **options)
    solver.reset()
    solver.options_set("qp_warm_start", warm_qp)

    def solve(state: list[float]) -> int:
        for side in "lbx", "ubx":
            solver.set(0, side, np.array(state))
        return solver.solve()

    solver.options_set("warm_start_first_qp", 0)
    for _ in range(_SETTLING_STEPS if options["nlp_solver_type"] == "SQP_RTI" else 1):
        solve(states[0])
    solver.options_set("warm_start_first_qp", int(warm_qp > 0))
    run: dict[str, list[Any]] = {"seconds": [], "controls": [], "solved": []}
    for state in states[1:]:
        if shifts:
            shift(solver)
        run["solved"].append(solve(state) == 0)
        run["seconds"].append(np.asarray(solver.get_stats("time_tot")).item())
        run["controls"].append(solver.get(0, "u").tolist())
    return run


def main() -> None:
    with os.fdopen(os.dup(1), "w") as replies:
        os.dup2(2, 1)  # acados and make print as they go
        for line in sys.stdin:
            print(json.dumps(follow(**json.loads(line))), file=replies, flush=True)


if __name__ == "__main__":
    main()
