"""One problem through the public interface, untrained and trained, beside IPOPT."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

import lisco_core
from benchmarks.suite.builder import Case
from benchmarks.suite.subjects import Subject
from lisco_core import Answer, LiscoError, Solver
from lisco_core.problems.ipopt_options import QUIET_IPOPT

Figures = dict[str, Any]

SEED = 20261220
_QUIET = QUIET_IPOPT | {"ipopt.tol": 1e-6}


def train(subject: Subject, budget: float, bundle: Path) -> None:
    """By the command line. Its whole time, start-up included, and its peak memory go into a file beside the bundle."""
    with tempfile.TemporaryDirectory() as folder:
        source, log = Path(folder, "case.json"), Path(folder, "log.json")
        source.write_text(json.dumps(subject.document))
        command = [sys.executable, "-m", "app.cli", "train", source, "--budget", str(budget), "--output", bundle]
        if subject.case.logged:
            log.write_text(json.dumps([{"p": p} for p in subject.case.draw(1, 2000).tolist()]))
            command += ["--samples", log]
        began = time.monotonic()
        with Path(folder, "errors").open("w+") as errors:
            process = subprocess.Popen(command, stdout=sys.stderr, stderr=errors)
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
            if process.returncode:
                errors.seek(0)
                raise LiscoError(f"Training failed: {errors.read()[-2000:]}")
    record = {"train_s": time.monotonic() - began, "train_mb": usage.ru_maxrss / 1024}
    bundle.with_suffix(".json").write_text(json.dumps(record))


def kkt_check(case: Case) -> Callable[[Solver, Answer, np.ndarray], float]:
    """The KKT error of an answer, by CasADi alone."""
    x, p, f, g = (case.nlp[key] for key in "xpfg")
    both = ca.vertcat(g, x)
    y = type(x).sym("y", both.numel())
    parts = ca.Function("parts", [x, y, p], [ca.gradient(f + ca.dot(y, both), x), both])
    low, high = (np.r_[case.limits[side + "g"], case.limits[side + "x"]] for side in ("lb", "ub"))

    def error(solver: Solver, answer: Answer, point: np.ndarray) -> float:
        def flat(values: Any, blocks: Any) -> np.ndarray:
            return np.concatenate([np.ravel(values[block.name]) for block in blocks])

        variables, constraints = solver.nlp.variables, solver.nlp.constraints
        y = np.r_[flat(answer.dual["constraints"], constraints), flat(answer.dual["bounds"], variables)]
        gradient, c = (v.full().ravel() for v in parts(flat(answer.primal, variables), y, point))
        side = np.where(y > 0, high, low)
        slack = np.where(np.isfinite(side), abs(c - side), 1) * (low != high)
        return float(np.max(np.r_[abs(gradient), low - c, c - high, abs(y) * slack]))

    return error


def _timed(call: Callable[[np.ndarray], Any], points: np.ndarray, seconds: float) -> tuple[list[Any], np.ndarray]:
    """Results and milliseconds, of as many points as there is time for."""
    results, times = [], []
    for point in points:
        began = time.thread_time()
        results.append(call(point))
        times.append(1e3 * (time.thread_time() - began))
        if sum(times) > 1e3 * seconds:
            break
    return results, np.array(times)


def measure(subject: Subject, bundle: Path | None, count: int, seconds: float) -> Figures:
    """Figures on the points that IPOPT solves. Each solver gets ``count`` points, or ``seconds`` at most."""
    ipopt, limits = ca.nlpsol("ipopt", "ipopt", subject.for_ipopt.nlp, _QUIET), subject.for_ipopt.limits
    points = subject.case.draw(SEED, count)
    results, times = _timed(lambda p: (float(ipopt(p=p, **limits)["f"]), ipopt.stats()["success"]), points, seconds)
    good = np.flatnonzero([success for _, success in results])
    points, optima, error = points[good], [results[i][0] for i in good], kkt_check(subject.case)

    def judge(solver: Solver, method: Any) -> Figures:
        answers, times = _timed(lambda p: solver.solve(p, method=method), points, seconds)
        solved = [(a, p, f) for a, p, f in zip(answers, points, optima, strict=False) if a.status == "solved"]
        return {
            "points": len(answers),
            "solved": len(solved) / len(answers),
            "median": np.median(times),
            "mean": times.mean(),
            "steps": np.median([sum(a.iterations.values()) for a in answers]),
            "by": dict(Counter(a.solved_by or a.status for a in answers)),
            "worse": sum(a.objective > f + 1e-3 * (1 + abs(f)) for a, _, f in solved),
            "better": sum(a.objective < f - 1e-3 * (1 + abs(f)) for a, _, f in solved),
            "false": sum(not error(solver, a, p) <= 1.01e-6 for a, p, _ in solved),
        }

    solver = lisco_core.load(bundle or subject.document)
    solver.kkt.wait_for_machine_code()
    figures = {
        "unknowns": solver.kkt.nz,
        "ipopt": {
            "points": len(good),
            "of": len(results),
            "median": np.median(times[good]),
            "mean": times[good].mean(),
        },
        "untrained": judge(solver.with_model(None), "auto"),
    }
    if bundle:
        figures |= json.loads(bundle.with_suffix(".json").read_text())
        figures |= {"route": solver.model.report.route, "learned_step": solver.model.report.learned_step}
        figures |= {"trained": judge(solver, "auto"), "learned": judge(solver, "learned")}
    return figures
