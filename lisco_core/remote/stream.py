"""The client's end of a stream."""

import json
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import orjson

from lisco_core.problems.blocks import Block, Vector, blocks_of, places_of, read_places
from lisco_core.problems.inputs.instances import InstanceReader, require_finite
from lisco_core.problems.inputs.sending import Sender, described_parameters, encode
from lisco_core.remote.refusals import error_of, require_certified
from lisco_core.remote.websocket import WebSocket
from lisco_core.results.answer import Answer, Arrays, Certificate, as_arrays, lazy

_HEAD = 8  # the doubles before the variables
_CERTIFIED = np.float64(1).tobytes()
_FLOAT = np.dtype(np.float64)


class RemoteStream:
    """Made by ``Client.stream``, and a context manager. It serves one thread at a time."""

    def __init__(self, socket: WebSocket, opening: Mapping[str, Any], check: bool) -> None:
        self._socket = socket
        self._check = check
        self._resets = False
        try:
            self.description = _unless_refused(socket.exchange(encode(opening)))
        except BaseException:
            socket.close()
            raise
        self.version: int = self.description["version"]
        self._parameters = described_parameters(self.description)
        self._read = InstanceReader(self._parameters).read
        self._flat_shape = self._parameters.parameter_default.shape
        self._layout = _FrameLayout(self.description)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._socket.close()

    def reset(self) -> None:
        """Forget the calls so far. The next one starts cold."""
        self._resets = True

    def solve(
        self,
        parameters: Any = None,
        *,
        initial: Mapping[str, Any] | Answer | None = None,
        time_limit_ms: float | None = None,
    ) -> Answer:
        """The next instance. It starts from ``initial``, or else from the last answer that was no failure."""
        is_flat = type(parameters) is np.ndarray and parameters.dtype is _FLOAT and parameters.shape == self._flat_shape
        p = parameters if is_flat else self._read(parameters)
        if initial is None and time_limit_ms is None and not self._resets:
            reply = self._socket.exchange(p.tobytes())
        else:
            require_finite(self._parameters, p)
            step = {
                "parameters": {block.name: p[block.span].reshape(block.shape) for block in self._parameters.parameters},
                "initial": Sender(lambda: self.description).point(initial, "initial."),
                "time_limit_ms": time_limit_ms,
            }
            reply = self._socket.exchange(encode(step | {"reset": self._resets, "binary": True}))
        if isinstance(reply, str):
            raise error_of(json.loads(reply))
        self._resets = False
        answer = _FrameAnswer(self._layout, reply)
        if self._check and not reply.startswith(_CERTIFIED):
            require_certified([answer])
        return answer


def _unless_refused(reply: bytes | str) -> dict[str, Any]:
    body = json.loads(reply)
    if "code" in body:
        raise error_of(body)
    return body


class _FrameLayout:
    """Where each named array lies among a frame's doubles."""

    def __init__(self, description: Mapping[str, Any]) -> None:
        self.description = description
        self.doubles = description["doubles"]
        variables, constraints = blocks_of(description["variables"]), blocks_of(description["constraints"])
        outputs = description["outputs"]
        shown = variables if outputs is None else _chosen(variables, outputs)
        self.primal = places_of(shown, _HEAD)
        primal_size = sum(block.size for block in shown)
        self.dual = {
            "constraints": places_of(constraints, _HEAD + primal_size),
            "bounds": places_of(variables, self.doubles - primal_size),
        }


def _chosen(blocks: list[Block], names: list[str]) -> list[Block]:
    shapes = {block.name: block.shape for block in blocks}
    return blocks_of([{"name": name, "shape": shapes[name]} for name in names])


def _word(name: str) -> Any:
    def read(answer: "_FrameAnswer") -> Any:
        return answer._words.get(name)

    read.__name__ = name
    return lazy(read)


class _FrameAnswer(Answer):
    """As with a local answer, a field is made when it is first read."""

    def __init__(self, layout: _FrameLayout, frame: bytes) -> None:
        self._layout, self._frame = layout, frame
        self._numbers: Vector = np.ndarray(layout.doubles, _FLOAT, bytearray(frame))

    status = _word("status")
    message = _word("message")
    solved_by = _word("solved_by")
    stages = _word("stages")
    learned_step = _word("learned_step")
    iterations = _word("iterations")
    warnings = _word("warnings")
    trace = _word("trace")

    @lazy
    def _words(self) -> dict[str, Any]:
        return orjson.loads(self._frame[8 * self._layout.doubles :])

    @lazy
    def problem(self) -> str:
        return self._layout.description["problem"]

    @lazy
    def version(self) -> int:
        return self._layout.description["version"]

    @lazy
    def certificate(self) -> Certificate:
        certified, *errors = self._numbers[:6].tolist()
        certificate = Certificate(certified == 1, self._layout.description["tolerance"], *errors)
        certificate.second_order = self._words.get("second_order")
        return certificate

    @lazy
    def objective(self) -> float:
        return self._numbers.item(6)

    @lazy
    def solve_time_ms(self) -> float:
        return 1e3 * self._numbers.item(7)

    @lazy
    def primal(self) -> Arrays:
        return read_places(self._numbers, self._layout.primal)

    @lazy
    def dual(self) -> dict[str, Arrays] | None:
        if self._layout.description["outputs"] is not None:
            return None
        return {part: read_places(self._numbers, places) for part, places in self._layout.dual.items()}

    @lazy
    def sensitivities(self) -> dict[str, Arrays] | None:
        return as_arrays(self._words["sensitivities"]) if "sensitivities" in self._words else None

    @lazy
    def objective_gradient(self) -> Arrays | None:
        return as_arrays(self._words["objective_gradient"]) if "objective_gradient" in self._words else None
