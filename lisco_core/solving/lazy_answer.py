"""Answers read from the core's table, field by field and only when asked for."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, cast, overload

import numpy as np

from lisco_core.arrays import Array, Mask
from lisco_core.core.layout import HEAD, Column
from lisco_core.errors import InvalidInputError
from lisco_core.problems.blocks import Block, places_of, read_places
from lisco_core.problems.inputs.values import entry_name
from lisco_core.problems.messages import unknown
from lisco_core.results.answer import Answer, AnswerList, Arrays, Certificate, Shown, SolvedBy, Status, lazy
from lisco_core.results.tables import VERDICTS, verdict_of
from lisco_core.solving.engine import Engine
from lisco_core.solving.kkt import Kkt
from lisco_core.solving.request import Request
from lisco_core.solving.sensitivities import doubt_of
from lisco_core.solving.trace import read_trace

_FOUND = {
    "initial": "The starting point already meets",
    "predictor": "The predictor's point meets",
    "learned": "Learned steps met",
    "newton": "Newton's method met",
    "ipopt": "IPOPT met",
}
_OBJECTIVE, _LEARNED, _NEWTON, _FOUND_BY, _SECONDS, _OUTSIDE = range(Column.OBJECTIVE, Column.OUTSIDE + 1)


def solved_message(stage: SolvedBy) -> str:
    return f"{_FOUND[stage]} the KKT conditions within the tolerance."


def found_by(row: Sequence[float] | Array, start: SolvedBy) -> SolvedBy:
    stages: tuple[SolvedBy, ...] = (start, "learned", "newton")
    return stages[int(row[_FOUND_BY])]


def certificate_of(head: Sequence[float], tolerance: float) -> Certificate:
    return Certificate(head[0] == 1, tolerance, head[1], head[2], head[3], head[4], head[5])


class RowLayout:
    """Where each named array lies in a row of one solver's table."""

    def __init__(self, engine: Engine, version: int | None) -> None:
        nlp = engine.kkt.nlp
        self.engine, self.problem, self.version = engine, nlp.name, version
        self.warnings = nlp.answer_warnings
        self.step_check = nlp.step_check
        self.variables = places_of(nlp.variables, engine.w.start)
        self.parameters = places_of(nlp.parameters, engine.p.start)
        self.constraints = places_of(nlp.constraints, engine.dual.start)
        self.bounds = places_of(nlp.variables, engine.dual.stop - engine.kkt.nw)

    def range_warnings(self, row: Array) -> list[str]:
        """For each parameter that is outside the model's range, the entry that is furthest outside."""
        model, p, blocks = self.engine.model, row[self.engine.p], self.engine.kkt.nlp.parameters
        excess = np.maximum(model.p_lower - p, p - model.p_upper)
        worst = {block.name: block.start + int(excess[block.span].argmax()) for block in blocks}
        return [
            f"The parameter {name} is outside its training range: {entry_name(blocks, i)} is {p[i]:.6g}, "
            f"and the range is {model.p_lower[i]:.6g} to {model.p_upper[i]:.6g}."
            for name, i in worst.items()
            if excess[i] > 0
        ]


class RowAnswer(Answer):
    """An answer that costs nothing until it is read, and then only what is read.

    Left alone it describes a row that the compiled route certified. Any other outcome sets its own attributes.
    """

    status: Status = "solved"
    explanation: str | Callable[[], str] | None = None  # the message of any other outcome

    def __init__(self, layout: RowLayout, row: Array, request: Request) -> None:
        self._layout, self._row, self._request = layout, row, request

    def __copy__(self) -> "RowAnswer":
        other = object.__new__(RowAnswer)
        vars(other).update(vars(self))
        return other

    @property
    def z(self) -> Array:
        """As the solver left it, whatever has become of the fields."""
        return self._row[self._layout.engine.z]

    @property
    def row(self) -> Array:
        """Of the core's table, likewise."""
        return self._row

    def point(self, kkt: Kkt) -> Array | None:
        """z as it lies in the row, if that is a solution of this problem and the fields still say the same."""
        engine, fields = self._layout.engine, vars(self)
        if engine.kkt is not kkt or self.status != "solved" or "dual" in fields or self._request.outputs is not None:
            return None
        if "primal" in fields:
            views = fields.get("_views", {})
            if not views or views.keys() != self.primal.keys() or any(self.primal[n] is not views[n] for n in views):
                return None
        return self._row[engine.z]

    @property
    def parameters(self) -> Arrays:
        return read_places(self._row, self._layout.parameters)

    @lazy
    def primal(self) -> Arrays:
        views = self._views = read_places(self._row, self._layout.variables)
        outputs = self._request.outputs
        return views.copy() if outputs is None else {name: views[name] for name in outputs}

    @lazy
    def dual(self) -> dict[str, Arrays] | None:
        if self._request.outputs is not None:
            return None
        row, layout = self._row, self._layout
        return {"constraints": read_places(row, layout.constraints), "bounds": read_places(row, layout.bounds)}

    @lazy
    def objective(self) -> float:
        return self._row.item(_OBJECTIVE)

    @lazy
    def certificate(self) -> Certificate:
        return certificate_of(self._row[:HEAD].tolist(), self._request.tolerance)

    @lazy
    def solved_by(self) -> SolvedBy:
        return found_by(self._row, self._request.start)

    @lazy
    def stages(self) -> list[str]:
        request = self._request
        return request.engine.stages_run(request.route, self._row, request.is_warm)

    @lazy
    def trace(self) -> list[dict[str, Any]] | None:
        if not self._request.trace:
            return None
        return read_trace(
            self._request.traced(self._row), self._layout.engine.width, self._request.start, self.stages[0]
        )

    @lazy
    def analysis(self) -> Array:
        """An array that ends with the derivatives."""
        return self._row

    @lazy
    def sensitivities(self) -> dict[str, Arrays] | None:
        wanted = self._request.sensitivities
        return wanted and wanted.sensitivities(self._layout.engine.kkt.nlp, self.analysis)

    @lazy
    def objective_gradient(self) -> Arrays | None:
        wanted = self._request.sensitivities
        return wanted and wanted.objective_gradient(self._layout.engine.kkt.nlp, self.analysis)

    @lazy
    def learned_step(self) -> str | None:
        return self._layout.engine.settings.learned_step if self.iterations["learned"] else None

    @lazy
    def message(self) -> str:
        words = self.explanation or solved_message(found_by(self._row, self._request.start))
        return words if isinstance(words, str) else words()

    @lazy
    def problem(self) -> str:
        return self._layout.problem

    @lazy
    def version(self) -> int | None:
        return self._layout.version

    @lazy
    def iterations(self) -> dict[str, int]:
        return {"learned": int(self._row.item(_LEARNED)), "newton": int(self._row.item(_NEWTON)), "ipopt": 0}

    @lazy
    def solve_time_ms(self) -> float:
        return 1e3 * self._row.item(_SECONDS)

    @lazy
    def warnings(self) -> list[str]:
        layout, row = self._layout, self._row
        warnings = [*layout.warnings, *(layout.range_warnings(row) if row.item(_OUTSIDE) else ())]
        if layout.step_check and self.status in ("solved", "infeasible", "numerical_error"):
            w, p = row[layout.engine.w], row[layout.engine.p]
            warnings += layout.step_check.warnings(w, p, is_solved=self.status == "solved")
        if (wanted := self._request.sensitivities) and (
            doubt := doubt_of(layout.engine.kkt, self.analysis[-wanted.width :])
        ):
            opening = "Some sensitivities do not exist here and" if self.status == "solved" else "The sensitivities"
            warnings.append(f"{opening} are null: {doubt}.")
        return warnings


def is_outside_range(answer: Answer) -> bool:
    """Whether a solver gave this answer for parameters outside its model's training range."""
    return isinstance(answer, RowAnswer) and answer._row.item(_OUTSIDE) > 0


class Answers(Shown, Sequence[Answer]):
    """The answers of a batch, in order."""

    def __init__(self, layout: RowLayout, table: Array, request: Request, finished: dict[int, Answer]) -> None:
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

    def points(self) -> tuple[Array, Array, Mask]:
        """For LISCO's own use: each answer's z and objective, and whether it is solved."""
        rows = self._table[:, : self._layout.engine.z.stop].copy()
        for k, answer in self._made.items():
            rows[k] = cast(RowAnswer, answer).row[: rows.shape[1]]
        return rows[:, self._layout.engine.z], rows[:, _OBJECTIVE].copy(), rows[:, Column.CERTIFIED] == 1

    def stacked(self) -> tuple[Arrays, Arrays]:
        """The verdicts' columns and the variables, each with a first axis for the rows. It makes no answer."""
        table, engine, outputs = self._table, self._layout.engine, self._request.outputs
        stages = np.array([self._request.start, "learned", "newton"], object)
        columns = [
            np.full(len(table), "solved", object),
            stages.take(table[:, _FOUND_BY].astype(int), mode="clip"),
            table[:, _OBJECTIVE].copy(),
            table[:, Column.KKT_ERROR].copy(),
            1e3 * table[:, _SECONDS],
        ]
        primal = _stacked(table[:, engine.w].copy(), engine.kkt.nlp.variables)
        primal = primal if outputs is None else {name: primal[name] for name in outputs}
        for index, answer in self._made.items():  # among them every row that the compiled route did not certify
            for column, cell in zip(columns, verdict_of(answer), strict=True):
                column[index] = cell
            for name, values in primal.items():
                values[index] = answer.primal[name]
        return dict(zip(VERDICTS, columns, strict=True)), primal

    def stacked_duals(self, names: Sequence[str]) -> Arrays:
        """The multipliers of these constraints, likewise."""
        engine = self._layout.engine
        rows = self._table[:, engine.dual].copy()
        for k, answer in self._made.items():
            rows[k] = cast(RowAnswer, answer).row[engine.dual]
        duals = _stacked(rows, engine.kkt.nlp.constraints)
        for name in set(names).difference(duals):
            raise InvalidInputError.at("duals", unknown("constraint", name, duals))
        return {name: duals[name] for name in names}

    def stacked_parameters(self) -> Arrays:
        engine = self._layout.engine
        return _stacked(self._table[:, engine.p], engine.kkt.nlp.parameters)

    def unusual(self) -> Sequence[int]:
        """The first index, and those whose answer may be unsolved or have a warning that the first lacks."""
        if self._layout.step_check or not len(self):
            return range(len(self))
        return sorted({0, *self._made, *np.flatnonzero(self._table[:, _OUTSIDE]).tolist()})

    def __reduce__(self) -> tuple[Any, ...]:
        return AnswerList, (list(self),)

    def __repr__(self) -> str:
        counts = Counter(answer.status for answer in self)
        return f"Answers({', '.join(f'{count} {status}' for status, count in counts.most_common())})"


def _stacked(rows: Array, blocks: Sequence[Block]) -> Arrays:
    return {block.name: rows[:, block.span].reshape(len(rows), *block.shape) for block in blocks}
