"""The options of a solver that CasADi has made, which it shows only when it serialises the solver.

The format with labels, which ``importing.stored`` reads, is eight times as long and would take gigabytes for a large
controller. So this reads the plain one, and refuses a solver whose fields do not lie as expected.
"""

import re
import struct
import warnings
from typing import Any

import casadi as ca
import numpy as np

from lisco_core.dropin.arguments import OUTPUTS
from lisco_core.dropin.derivatives import supplied_to
from lisco_core.errors import InvalidInputError, LiscoWarning

_NLPSOL_VERSION = 6
_REFERENCE = rb"r....\0{4}"  # to an object that was written before
_NO_SPARSITY = rb"d\0{8}"
# What precedes IPOPT's options: no simple bounds, the plugin's version, two sparsities, and exact_hessian.
_BEFORE_OPTIONS = re.compile(rb"\0{8}[\1\3]\0{3}%b(?:%b|%b)[\0\1]" % (_REFERENCE, _REFERENCE, _NO_SPARSITY), re.DOTALL)
# By the numbers that CasADi gives the types of options.
_FORMATS = {1: "?", 2: "q", 3: "d"}
_TEXT = 4
_DICTIONARY = 11


def options_of(problem: Any) -> dict[str, Any]:
    """Those of a ready solver's options that matter to us, as ``nlpsol`` takes them. Nothing else has any."""
    if not (isinstance(problem, ca.Function) and problem.is_a("Nlpsol")):
        return {}
    try:
        plugin, opts = _read(problem)
    except (RuntimeError, LookupError, ValueError, struct.error):
        message = "cannot read this solver's options. Pass the dict and the options that it was made from"
        raise InvalidInputError.at("nlp", message) from None
    if plugin not in opts:
        message = f"The limits and tolerances of a ready {plugin} solver are not taken over. Give them as keywords."
        warnings.warn(message, LiscoWarning, stacklevel=3)
    for function in problem.find_functions(0):
        if function.class_name() == "CallbackInternal" and function.n_in() == len(OUTPUTS):
            opts["iteration_callback"] = function
    return opts | {"cache": supplied_to(problem)}


def _read(solver: Any) -> tuple[str, dict[str, Any]]:
    halves = np.frombuffer(solver.serialize().encode(), np.uint8) - ord("a")
    stream = _Stream((halves[0::2] | halves[1::2] << 4).tobytes())
    stream.place = stream.data.index(b"Nlpsol") + len(b"Nlpsol")
    plugin = stream.text()
    stream.take("i")  # a version
    stream.text()  # the name
    opts = {"error_on_fail": stream.take("4x?")}

    oracle = solver.oracle()
    opts["oracle_options"] = {"is_diff_in": oracle.is_diff_in(), "is_diff_out": oracle.is_diff_out()}
    sizes = struct.pack("<i3q", _NLPSOL_VERSION, oracle.nnz_in(0), oracle.nnz_out(1), oracle.nnz_in(1))
    stream.place = stream.data.rindex(sizes + b"r") + len(sizes)
    stream.take("9xq")  # the callback and its step
    opts["calc_lam_p"] = stream.take("5x?12x")
    opts["discrete"] = [stream.take("?") for _ in range(stream.take("q"))]
    if plugin in ("ipopt", "bonmin"):
        stream.place = [*_BEFORE_OPTIONS.finditer(stream.data, stream.place)][-1].end()
        opts[plugin] = stream.dictionary()
    if plugin == "bonmin" and (members := stream.take("q")):  # one weight for each member of a group
        opts["sos1_groups"] = [range(members)]
    return plugin, opts


class _Stream:
    def __init__(self, data: bytes) -> None:
        self.data = data
        self.place = 0

    def take(self, layout: str) -> Any:
        """The one value of this ``struct`` format."""
        [value] = struct.unpack_from(f"<{layout}", self.data, self.place)
        self.place += struct.calcsize(f"<{layout}")
        return value

    def text(self) -> str:
        return self.take(f"{self.take('i')}s").decode()

    def dictionary(self) -> dict[str, Any]:
        return {self.text(): self._value() for _ in range(self.take("q"))}

    def _value(self) -> Any:
        if self.take("c") != b"d":
            raise ValueError("a reference in place of a value")
        kind = self.take("i")
        if kind == _DICTIONARY:
            return self.dictionary()
        return self.text() if kind == _TEXT else self.take(_FORMATS[kind])
