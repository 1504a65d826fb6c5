"""acados as a child process, and the search for its quickest set-up."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.acados.loops import Run, quickest
from benchmarks.acados.plants import PLANTS, Plant
from benchmarks.problems import ROOT
from lisco_core.errors import LiscoError


@dataclass(frozen=True)
class Setup:
    """All but the last two are acados's options of the same name."""

    nlp_solver_type: str = "SQP"
    integrator_type: str = "DISCRETE"
    qp_solver: str = "PARTIAL_CONDENSING_HPIPM"
    qp_solver_cond_N: int | None = None
    hpipm_mode: str = "SPEED"
    warm_qp: int = 0  # the QP solver starts cold, warm or hot
    shifts: bool = True  # the last solution moves on by one stage

    def __str__(self) -> str:
        parts = [self.qp_solver + (f" to {self.qp_solver_cond_N} stages" if self.qp_solver_cond_N else "")]
        parts += [self.hpipm_mode] * ("HPIPM" in self.qp_solver)
        parts += [f"QP warm start {self.warm_qp}", self.integrator_type, "shifted" if self.shifts else "not shifted"]
        return ", ".join(parts)


Acados = Callable[[str, Setup, np.ndarray], Run]


def _environment(python: Path) -> dict[str, str]:
    try:
        found = subprocess.check_output([python, "-I", "-c", "import acados; print(acados.DIR)"], text=True)
    except (OSError, subprocess.CalledProcessError):
        raise LiscoError(f"{python} is not a Python with the package comma-deps-acados.") from None
    install = Path(found.strip())
    return os.environ | {
        "PYTHONPATH": str(ROOT),
        "ACADOS_SOURCE_DIR": str(install),
        "ACADOS_PYTHON_INTERFACE_PATH": str(install.parent / "acados_template"),
        "TERA_PATH": str(install / "bin" / "t_renderer"),
        "LD_LIBRARY_PATH": str(install / "lib"),
    }


@contextmanager
def started(python: Path) -> Iterator[Acados]:
    """The child works only while we wait for it, and ends when its input does. A set-up that crashes it has failed."""
    environment, crashed = _environment(python), set()
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w") as log, ExitStack() as children:

        def start() -> subprocess.Popen:
            options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log, "text": True}
            command = [python, "-m", "benchmarks.acados.child"]
            return children.enter_context(subprocess.Popen(command, cwd=folder, env=environment, **options))

        def follow(name: str, setup: Setup, states: np.ndarray) -> Run:
            nonlocal child
            if (name, setup) not in crashed:
                request = {"name": name, "states": states.tolist(), **asdict(setup)}
                print(json.dumps(request), file=child.stdin, flush=True)
                if reply := child.stdout.readline():
                    return Run(**{field: np.array(values) for field, values in json.loads(reply).items()})
                if child.wait() >= 0:
                    raise LiscoError(f"acados stopped on {name} with {setup}:\n{Path(log.name).read_text()[-2000:]}")
                print(f"acados crashed on {name} with {setup}", file=sys.stderr)
                crashed.add((name, setup))
                child = start()
            count = len(states) - 1
            return Run(
                np.full(count, np.inf), np.zeros((count, len(PLANTS[name].control_weights))), np.zeros(count, bool)
            )

        child = start()
        yield follow


def _qp_solvers(setup: Setup, plant: Plant) -> list[Setup]:
    lengths = sorted({plant.horizon // block for block in (1, 2, 3, 5, 10)})
    choices = [("PARTIAL_CONDENSING_HPIPM", length) for length in lengths]
    choices += [("FULL_CONDENSING_HPIPM", None), ("FULL_CONDENSING_QPOASES", None)]
    return [
        replace(setup, qp_solver=solver, qp_solver_cond_N=length, hpipm_mode=mode, warm_qp=warm)
        for solver, length in choices
        for mode in (("SPEED_ABS", "SPEED", "BALANCE") if "HPIPM" in solver else ("SPEED",))
        for warm in range(3)
    ]


def tune(acados: Acados, name: str, loops: Sequence[np.ndarray]) -> tuple[Setup, Setup]:
    """The quickest set-ups to converge, and for one real-time iteration."""
    plant = PLANTS[name]

    def best(setups: list[Setup]) -> Setup:
        return quickest({setup: partial(acados, name, setup) for setup in setups}, loops)

    integrators = ["DISCRETE", "ERK"] if plant.time_step else ["DISCRETE"]
    # Shifting costs nothing on acados's clock, so the start from which it converges sooner serves both.
    start = best([Setup(integrator_type=kind, shifts=shifts) for kind in integrators for shifts in (True, False)])
    return best(_qp_solvers(start, plant)), best(_qp_solvers(replace(start, nlp_solver_type="SQP_RTI"), plant))
