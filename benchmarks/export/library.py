"""An export compiled as a shared library, and called through its header's interface."""

import ctypes
import re
import subprocess
from pathlib import Path

import casadi as ca
import numpy as np

from lisco_core.problems.build import build_nlp
from lisco_core.problems.calls import written_out

WARNINGS = "-Wall", "-Wextra", "-pedantic", "-Werror"
CLOCK = ctypes.CFUNCTYPE(ctypes.c_double)

_COUNTS = "certified", "status", "route", "solved_by", "learned_steps", "newton_steps", "is_outside_training_range"
_NUMBERS = "objective", "kkt_error", "stationarity", "primal_feasibility", "dual_feasibility", "complementarity"


class Options(ctypes.Structure):
    _fields_ = (
        ("tolerance", ctypes.c_double),
        ("max_steps", ctypes.c_int),
        ("max_seconds", ctypes.c_double),
        ("clock", CLOCK),
    )


class Library:
    """Each call returns ``result``, which the next overwrites."""

    def __init__(self, folder: Path, name: str, compiler: str = "cc", flags=("-O2", "-march=native")):
        path = folder / f"{compiler}{''.join(flags)}.so"
        command = [compiler, *flags, *WARNINGS, "-shared", "-fPIC", f"-I{folder}/include", *folder.glob("src/**/*.c")]
        subprocess.run([*command, "-lm", "-o", path], check=True)
        header = (folder / "include" / f"{name}.h").read_text()
        found = re.findall(rf"#define {name.upper()}_(\w+) (\d+)", header)
        self.constants = {key: int(value) for key, value in reversed(found)}  # of the two workspaces, the larger
        sizes = {"primal": self.constants["VARIABLES"], "dual": self.constants["DUALS"]}
        sizes["gain"] = self.constants["GAINS"], self.constants["PARAMETERS"]
        fields = [(key, np.intc) for key in _COUNTS] + [(key, float) for key in _NUMBERS]
        self._results = np.zeros(
            1, np.dtype(fields + [(key, float, shape) for key, shape in sizes.items()], align=True)
        )
        self.result = self._results[0]
        self._work = np.full(ctypes.sizeof(Options) + self.constants["WORKSPACE_BYTES"], 0xAB, np.uint8)
        self.options = Options.from_buffer(self._work)
        self.work, self.result_address = (ctypes.c_void_p(each.ctypes.data) for each in (self._work, self._results))
        library = ctypes.CDLL(str(path))
        self.functions = {key: getattr(library, f"{name}_{key}") for key in ("init", "solve", "continue", "verify")}
        self.functions["init"](self.work)

    def call(self, function: str, *arrays):
        arrays = [np.array(each, float) for each in arrays]
        returned = self.functions[function](self.work, *(each.ctypes for each in arrays), self.result_address)
        assert returned == self.result["certified"]
        return self.result


def casadi_error(document):
    """The KKT error of p, primal and dual, by CasADi alone."""
    with written_out():
        nlp = build_nlp(document)
    values, low, high = (
        ca.vertcat(*pair) for pair in ((nlp.body, nlp.w), (nlp.low, ca.SX(nlp.lower)), (nlp.high, ca.SX(nlp.upper)))
    )
    y = ca.SX.sym("y", values.numel())
    gap = ca.if_else(y > 0, values - high, ca.if_else(y < 0, values - low, 0))  # to the limit that y pushes against
    outputs = [ca.gradient(nlp.objective + ca.dot(y, gap), nlp.w), values, low, high]
    parts = ca.Function("parts", [nlp.p, nlp.w, y], outputs)

    def error(p, primal, dual):
        gradient, c, lower, upper = (each.full().ravel() for each in parts(p, primal, dual))
        side = np.where(dual > 0, upper, lower)
        slack = np.where(np.isfinite(side), abs(c - side), 1) * (lower != upper)
        return float(np.max(np.r_[abs(gradient), lower - c, c - upper, abs(dual) * slack]))

    return error
