"""The process in which a peer runs, so that a crash, a hang or a flood of output stays there.

It reads orders from standard input, appends each outcome to a file, and replies once an order is done. So the
parent sleeps while anything is timed, and a crash loses no earlier timing.
"""

import contextlib
import math
import os
import pickle
import signal
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from lisco_core.bench.native import compiled_functions
from lisco_core.bench.program import Point, Program
from lisco_core.bench.setups import Setup, solver_options
from lisco_core.problems.build import build_nlp
from lisco_core.problems.calls import written_out
from lisco_core.problems.nlp import Vector

_BUILD_LIMIT_S = 600


class PeerResult(NamedTuple):
    seconds: float
    cpu_seconds: float
    point: Point | None = None  # None if the process died
    objective: float = math.nan
    steps: float = math.nan
    claimed: bool = False  # the peer's own flag, which judges nothing


class _Call:
    """One solver, called through buffers: CasADi then converts nothing and allocates nothing."""

    def __init__(self, program: Program, setup: Setup, start: Point | None, folder: Path | None = None) -> None:
        self.program, self.start, self.margin = program, start, setup.margin
        self.shifts = setup.has("previous", "shifted")
        options = solver_options(setup, program)
        self.solver = ca.nlpsol("peer", setup.plugin, program.symbols, options)
        if setup.generated:
            assert folder is not None
            compiled = compiled_functions(self.solver, folder)
            if "hess_lag" in options:
                options["hess_lag"] = compiled.pop("nlp_hess_l")
            self.solver = ca.nlpsol("peer", setup.plugin, program.symbols, options | {"cache": compiled})
        self.buffer, self.trigger = self.solver.buffer()
        self.results = {name: np.zeros(self.solver.nnz_out(name)) for name in self.solver.name_out()}
        for index, array in enumerate(self.results.values()):
            self.buffer.set_res(index, array.data)

    def solve(self, row: Vector, limit_s: float) -> PeerResult:
        """``row`` has the parameters and, in a loop, the previous solution."""
        p, previous = np.split(row, [self.program.nlp.p.numel()])
        start = self.program.previous(previous, self.shifts) if len(previous) else self.start
        arguments, trigger = self.program.arguments(p, start, self.margin), self.trigger
        for index, array in enumerate(arguments):
            self.buffer.set_arg(index, array.data)
        self.results["x"][:] = math.nan
        signal.setitimer(signal.ITIMER_REAL, limit_s)  # the signal ends the process, even inside C code
        with contextlib.suppress(RuntimeError):
            cpu, began = time.process_time(), time.perf_counter()
            try:
                trigger()
            finally:
                seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
        signal.setitimer(signal.ITIMER_REAL, 0)
        stats: dict[str, Any] = {}
        with contextlib.suppress(RuntimeError):
            stats = self.buffer.stats()
        point = self.program.point(*(self.results[name] for name in ("x", "lam_g", "lam_x")))
        objective = self.program.objective(point.w, p)
        return PeerResult(
            seconds, cpu, point, objective, stats.get("iter_count", math.nan), stats.get("success", False)
        )


def serve(outcomes_descriptor: int) -> None:
    replies = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    outcomes = os.fdopen(outcomes_descriptor, "wb", buffering=0)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    document, nominal, folder = pickle.load(sys.stdin.buffer)
    with written_out():
        nlp = build_nlp(document)
    programs: dict[bool, Program] = {}
    call, current = None, None
    while True:
        setup, points, limit_s, budget_s = pickle.load(sys.stdin.buffer)
        if setup != current:
            staged = setup.has("structure", "stages")
            signal.setitimer(signal.ITIMER_REAL, _BUILD_LIMIT_S)
            try:
                if staged not in programs:
                    programs[staged] = Program(nlp, staged)
                call, current = _Call(programs[staged], setup, nominal if setup.is_warm else None, folder), setup
            except RuntimeError as error:
                replies.write(pickle.dumps(str(error).strip().splitlines()[-1].rpartition(": ")[2][:200]))
                continue
            finally:
                signal.setitimer(signal.ITIMER_REAL, 0)
        assert call is not None
        for p in points:
            outcome = call.solve(p, limit_s)
            outcomes.write(pickle.dumps(outcome))
            budget_s -= outcome.cpu_seconds
            if budget_s <= 0:
                break
        replies.write(pickle.dumps(None))
