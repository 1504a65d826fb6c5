"""Answers read from the kernels' table, field by field and only when asked for."""

from collections.abc import Sequence
from typing import Any, overload

from lisco_core.problems.nlp import Block
from lisco_core.solving.answer import Answer, Arrays, Certificate, Stage
from lisco_core.solving.compiled import Compiled
from lisco_core.solving.kernels.state import HEAD, Column
from lisco_core.solving.kernels.tape import Array
from lisco_core.solving.request import Request

_FOUND = {
    "initial": "The starting point already meets",
    "predictor": "The predictor's point meets",
    "learned": "Learned steps met",
    "newton": "Newton's method met",
    "ipopt": "IPOPT met",
}
_OBJECTIVE, _LEARNED, _NEWTON, _FOUND_BY, _SECONDS, _OUTSIDE = range(Column.OBJECTIVE, Column.OUTSIDE + 1)


def solved_message(stage: Stage) -> str:
    return f"{_FOUND[stage]} the KKT conditions within the tolerance."


def found_by(row: Sequence[float] | Array, start: Stage) -> Stage:
    stages: tuple[Stage, ...] = (start, "learned", "newton")
    return stages[int(row[_FOUND_BY])]


def certificate_of(head: Sequence[float], tolerance: float) -> Certificate:
    return Certificate(head[0] == 1, tolerance, head[1], head[2], head[3], head[4], head[5])


class Layout:
    """Where each named array lies in a row of one solver's table."""

    def __init__(self, compiled: Compiled, version: int | None) -> None:
        nlp = compiled.kkt.nlp
        self.compiled, self.problem, self.version = compiled, nlp.name, version
        self.variables = _places(nlp.variables, compiled.w.start)
        self.constraints = _places(nlp.constraints, compiled.dual.start)
        self.bounds = _places(nlp.variables, compiled.dual.stop - compiled.kkt.nw)

    def range_warnings(self, row: Array) -> list[str]:
        nets, p = self.compiled.nets, row[self.compiled.p]
        outside = (p < nets.p_lower) | (p > nets.p_upper)
        return [
            f"The parameter {block.name} is outside its training range."
            for block in self.compiled.kkt.nlp.parameters
            if outside[block.span].any()
        ]


# A name; the index of a scalar or the slice of an array; a matrix's shape.
_Place = tuple[str, int | slice, tuple[int, ...] | None]


def _places(blocks: Sequence[Block], offset: int) -> list[_Place]:
    return [
        (
            b.name,
            slice(offset + b.start, offset + b.start + b.size) if b.shape else offset + b.start,
            b.shape if len(b.shape) > 1 else None,
        )
        for b in blocks
    ]


def _read(row: Array, places: list[_Place]) -> Arrays:
    return {name: row[where].reshape(shape) if shape else row[where] for name, where, shape in places}


class RowAnswer(Answer):
    """An answer that costs nothing until it is read.

    Left alone it describes a row that the compiled route certified. Any other outcome sets its own attributes.
    """

    def __init__(self, layout: Layout, row: Array, request: Request) -> None:
        self._layout, self._row, self._request = layout, row, request

    def _fields(self) -> dict[str, Any]:
        layout, row, request = self._layout, self._row, self._request
        head = row[:HEAD].tolist()
        primal, dual = _read(row, layout.variables), None
        if request.outputs is None:
            dual = {"constraints": _read(row, layout.constraints), "bounds": _read(row, layout.bounds)}
        else:
            primal = {name: primal[name] for name in request.outputs}
        stage = found_by(head, request.start)
        return {
            "status": "solved",
            "message": solved_message(stage),
            "problem": layout.problem,
            "version": layout.version,
            "objective": head[_OBJECTIVE],
            "primal": primal,
            "dual": dual,
            "certificate": certificate_of(head, request.tolerance),
            "solved_by": stage,
            "iterations": {"learned": int(head[_LEARNED]), "newton": int(head[_NEWTON]), "ipopt": 0},
            "solve_time_ms": 1e3 * head[_SECONDS],
            "warnings": layout.range_warnings(row) if head[_OUTSIDE] else [],
        }

    def __getattr__(self, name: str) -> Any:
        if name not in Answer.__annotations__:
            raise AttributeError(f"An answer has no {name!r}. It has {', '.join(Answer.__annotations__)}.")
        self.__dict__ = self._fields() | self.__dict__
        return self.__dict__[name]


class Answers(Sequence[Answer]):
    """The answers of a batch, in order."""

    def __init__(self, layout: Layout, table: Array, request: Request, finished: dict[int, Answer]) -> None:
        self._layout, self._table, self._request, self._made = layout, table, request, finished

    def __len__(self) -> int:
        return len(self._table)

    @overload
    def __getitem__(self, index: int) -> Answer: ...
    @overload
    def __getitem__(self, index: slice) -> list[Answer]: ...
    def __getitem__(self, index: int | slice) -> Answer | list[Answer]:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return [self[i] for i in chosen]
        if chosen not in self._made:
            self._made[chosen] = RowAnswer(self._layout, self._table[chosen], self._request)
        return self._made[chosen]
