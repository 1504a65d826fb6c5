"""Answers as tables: one answer has a row for each index, and a batch has a row for each instance."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.results.files import FilePath, write_file

if TYPE_CHECKING:
    from lisco_core.results.answer import Answer

Table = dict[str, list[Any]]
Columns = dict[str, Any]  # the same, in lists or arrays
Given = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None

VERDICTS = {"status": object, "solved_by": object, "objective": float, "kkt_error": float, "solve_time_ms": float}

_ROWS = 5000  # that are written at a time


def to_table(answers: "Answer | Iterable[Answer]", parameters: Given = None) -> Table:
    """Columns by title, as ``pandas.DataFrame`` takes them. A cell without a value is NaN.

    One answer has a row for each index of its variables' first axis, which is the time step of an ``mpc``
    problem. A batch has a row for each instance, with its parameters. Answers from a server do not hold those,
    so ``parameters`` can add them.
    """
    columns = _columns(answers, parameters)
    return {title: cells if isinstance(cells, list) else cells.tolist() for title, cells in columns.items()}


def to_csv(answers: "Answer | Iterable[Answer]", path: FilePath | None = None, parameters: Given = None) -> str:
    """The table as CSV text, with every digit. It is also written to ``path``, if one is given."""
    content = to_file(answers, "csv", parameters)
    if path is not None:
        write_file(path, content)
    return content.decode("utf-8-sig")


def to_file(answers: "Answer | Iterable[Answer]", form: str, parameters: Given = None) -> bytes:
    from lisco_core.results.columns import file_parts, to_arrow  # pyarrow is slow to import

    table = to_arrow(_columns(answers, parameters))
    return b"".join(file_parts((table[at : at + _ROWS] for at in range(0, len(table) or 1, _ROWS)), form))


def to_text(answers: "Answer | Iterable[Answer]", parameters: Given = None) -> str:
    """The table with six digits, lined up for a terminal."""
    columns = [[title, *map(_short_cell, cells)] for title, cells in to_table(answers, parameters).items()]
    widths = [max(map(len, column)) for column in columns]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in zip(*columns, strict=True))


def batch_columns(answers: Sequence["Answer"], parameters: Columns) -> Columns:
    """A row for each instance: the verdicts, these columns of parameters, and the variables."""
    if hasattr(answers, "stacked"):  # a solver's own, which lie in one array
        verdicts, primal = answers.stacked()
        return _joined(verdicts, parameters | entry_columns(primal))
    rows = [verdict_of(answer) for answer in answers]
    verdicts = {title: np.array([row[at] for row in rows], kind) for at, (title, kind) in enumerate(VERDICTS.items())}
    return _joined(verdicts, parameters | _by_instance([answer.primal for answer in answers]))


def verdict_of(answer: "Answer") -> tuple[Any, ...]:
    return answer.status, answer.solved_by, answer.objective, answer.certificate.kkt_error, answer.solve_time_ms


def entry_columns(values: Mapping[str, Any]) -> Columns:
    """A column for each entry of these arrays, whose first axis is the rows."""
    return {
        title: column
        for name, array in values.items()
        for title, column in zip(_titles(name, array.shape[1:]), _transposed(array), strict=True)
    }


def _transposed(array: Any) -> Any:
    return np.ascontiguousarray(array.reshape(len(array), math.prod(array.shape[1:])).T)


def _columns(answers: "Answer | Iterable[Answer]", parameters: Given) -> Columns:
    if not isinstance(answers, Iterable):
        return _by_index(answers)
    answers = answers if isinstance(answers, Sequence) else list(answers)
    if parameters is None and hasattr(answers, "stacked_parameters"):
        return batch_columns(answers, entry_columns(answers.stacked_parameters()))
    given = [answer.parameters for answer in answers] if parameters is None else parameters
    if isinstance(given, Mapping) or len(given) != len(answers):
        raise InvalidInputError.at("parameters", f"must be a list with values for each of {len(answers)} answers.")
    return batch_columns(answers, _by_instance(given))


def _by_index(answer: "Answer") -> Table:
    values: Table = {}
    for name, value in answer.primal.items():
        array = np.atleast_1d(value)
        columns = {name: array} if array.ndim == 1 else {f"{name}[{j}]": c for j, c in enumerate(array.T)}
        values |= {title: column.tolist() for title, column in columns.items()}
    count = max(map(len, values.values()), default=1)
    padded = {title: cells + [math.nan] * (count - len(cells)) for title, cells in values.items()}
    # Every row says how the solve ended, so that a failed one cannot pass for a solution.
    return _joined({"index": list(range(count)), "status": [answer.status] * count}, padded)


def _by_instance(instances: Sequence[Mapping[str, Any] | None]) -> Columns:
    table: Columns = {}
    for number, instance in enumerate(instances):
        for name, value in (instance or {}).items():
            array = np.asarray(value, dtype=float)
            for title, cell in zip(_titles(name, array.shape), array.ravel().tolist(), strict=True):
                if title not in table:
                    table[title] = np.full(len(instances), math.nan)
                table[title][number] = cell
    return table


def _titles(name: str, shape: tuple[int, ...]) -> Iterator[str]:
    for index in np.ndindex(shape):
        yield name + "".join(f"[{i}]" for i in index)


def _joined(ours: Columns, theirs: Columns) -> Columns:
    """A variable or a parameter keeps its name, even if that is `status`."""
    return {f"answer.{title}" if title in theirs else title: cells for title, cells in ours.items()} | theirs


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def _short_cell(cell: Any) -> str:
    return "" if _is_blank(cell) else f"{cell:.6g}" if isinstance(cell, float) else str(cell)
