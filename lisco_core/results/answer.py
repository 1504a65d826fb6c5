"""What a solve returns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Literal

import numpy as np
import orjson

from lisco_core.errors import LiscoError
from lisco_core.results import plots, tables
from lisco_core.results.files import FilePath

Status = Literal["solved", "infeasible", "diverged", "iteration_limit", "time_limit", "numerical_error"]
SolvedBy = Literal["predictor", "learned", "newton", "ipopt", "initial"]
SecondOrder = Literal["minimum", "not_minimum", "inconclusive"]
Arrays = dict[str, Any]  # by name: a NumPy array, or a float for a scalar


def to_json(body: Any) -> bytes:
    """JSON in which NaN and infinity are null."""
    return orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY)


@dataclass(slots=True)
class Certificate:
    """How far a point is from the KKT conditions, in float64 and in the user's units.

    With L = objective + Σ multiplier · (left − right), each field is an infinity norm: ``stationarity`` of ∇L;
    ``primal_feasibility`` of the violations; ``dual_feasibility`` of the multipliers whose sign selects no limit;
    ``complementarity`` of each inequality's multiplier times the distance to the limit that its sign selects.
    ``kkt_error`` is their maximum, and NaN when the point or its objective is not finite.
    """

    certified: bool
    tolerance: float
    kkt_error: float
    stationarity: float
    primal_feasibility: float
    dual_feasibility: float
    complementarity: float
    second_order: SecondOrder | None = None

    def body(self) -> dict[str, Any]:
        body = {
            "certified": self.certified,
            "tolerance": self.tolerance,
            "kkt_error": self.kkt_error,
            "stationarity": self.stationarity,
            "primal_feasibility": self.primal_feasibility,
            "dual_feasibility": self.dual_feasibility,
            "complementarity": self.complementarity,
        }
        return body if self.second_order is None else body | {"second_order": self.second_order}

    def to_dict(self) -> dict[str, Any]:
        """Plain data, with None for a number that is not finite."""
        return orjson.loads(to_json(self.body()))

    @classmethod
    def from_dict(cls, body: Mapping[str, Any]) -> "Certificate":
        known = {name: body[name] for name in cls.__dataclass_fields__ if body.get(name) is not None}
        missing: dict[str, Any] = dict.fromkeys(list(cls.__dataclass_fields__)[:-1], math.nan)
        return cls(**missing | known)


class _Lazy:
    """A field that is made when it is first read. Before Python 3.12, ``cached_property`` takes a lock for that."""

    def __init__(self, make: Callable[[Any], Any]) -> None:
        self._make, self._name = make, make.__name__

    def __get__(self, answer: Any, owner: type) -> Any:
        if answer is None:
            return self
        value = self._make(answer)
        setattr(answer, self._name, value)
        return value


lazy: Any = _Lazy


class Shown:
    """The ways to look at an answer, or at the answers of a batch."""

    def to_table(self: Any) -> tables.Table:
        """Columns by title, for ``pandas.DataFrame``: a row for each index of one answer, or for each instance."""
        return tables.to_table(self)

    def to_csv(self: Any, path: FilePath | None = None) -> str:
        """That table as CSV text, which is also written to ``path``."""
        return tables.to_csv(self, path)

    def plot(self: Any, path: FilePath | None = None) -> Any:
        """A matplotlib figure with a panel for each variable, which is also saved to ``path``."""
        return plots.plot(self, path)


class Answer(Shown):
    """The fields of ``POST /solve`` as attributes, with NumPy arrays in ``primal`` and ``dual``."""

    status: Status
    message: str
    problem: str
    version: int | None
    objective: float
    primal: Arrays
    dual: dict[str, Arrays] | None
    certificate: Certificate
    solved_by: SolvedBy | None
    stages: list[str] | None = None  # None from a server that is too old to tell
    learned_step: str | None = None
    iterations: dict[str, int]
    solve_time_ms: float
    warnings: list[str]
    trace: list[dict[str, Any]] | None = None
    sensitivities: dict[str, Arrays] | None = None
    objective_gradient: Arrays | None = None

    @property
    def parameters(self) -> Arrays | None:
        """The values that it was solved for, defaults included. An answer from a server does not hold them."""
        return vars(self).get("_parameters")

    def to_json(self) -> bytes:
        """The body of ``POST /solve``."""
        return to_json(self._body())

    def to_dict(self) -> dict[str, Any]:
        """The same as plain data."""
        return orjson.loads(self.to_json())

    def format_trace(self) -> str:
        """The ``trace`` as text, with a line for the start and for each step."""
        if self.trace is None:
            raise LiscoError("This answer has no trace. Solve with trace=True.")
        lines = [f"{'step':>5}  {'method':<12}{'KKT error':>10}{'violation':>11}{'length':>10}  remarks"]
        for k, entry in enumerate(self.trace):
            numbers = (entry.get(name) for name in ("kkt_error", "violation", "step_length"))
            error, violation, length = ("-" if each is None else f"{each:.2e}" for each in numbers)
            remarks = ", ".join(f"{name}: {entry[name]}" for name in ("rejection", "stop") if entry.get(name))
            method = entry.get("method") or entry["stage"]
            lines.append(f"{k:>5}  {method:<12}{error:>10}{violation:>11}{length:>10}  {remarks}".rstrip())
        return "\n".join(lines)

    def _body(self) -> dict[str, Any]:
        body = dict(zip(_FIELDS, _read_fields(self), strict=True))
        body["certificate"] = self.certificate.body()
        for name in ("dual", "trace", "sensitivities", "objective_gradient"):
            if body[name] is None:
                del body[name]
        return body

    @staticmethod
    def from_dict(body: Mapping[str, Any]) -> "Answer":
        """The answer that a response holds."""
        answer = Answer()
        vars(answer).update({name: body.get(name) for name in _FIELDS})
        for name in ("primal", "dual", "sensitivities", "objective_gradient"):
            setattr(answer, name, as_arrays(body[name]) if body.get(name) is not None else None)
        answer.objective = as_arrays(body.get("objective"))
        answer.certificate = Certificate.from_dict(body["certificate"])
        return answer

    def __reduce__(self) -> tuple[Any, ...]:
        return Answer, (), dict(zip(_FIELDS, _read_fields(self), strict=True)) | {"_parameters": self.parameters}

    def __repr__(self) -> str:
        return (
            f"Answer(status={self.status!r}, solved_by={self.solved_by!r}, objective={self.objective:.9g}, "
            f"kkt_error={self.certificate.kkt_error:.2g})"
        )


class AnswerList(Shown, list[Answer]):
    """The answers of a batch once they have left their solver, as they do through a pickle."""


_FIELDS = tuple(Answer.__annotations__)
_read_fields = attrgetter(*_FIELDS)


def as_arrays(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: as_arrays(item) for name, item in value.items()}
    array = np.array(value, dtype=float)
    return array if array.ndim else float(array)
