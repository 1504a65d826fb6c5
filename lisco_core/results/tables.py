"""Answers as tables: one answer has a row for each index, and a batch has a row for each instance."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.results.files import FilePath, write_file

if TYPE_CHECKING:
    from lisco_core.results.answer import Answer

Table = dict[str, list[Any]]
Given = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None

_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")


def to_table(answers: "Answer | Iterable[Answer]", parameters: Given = None) -> Table:
    """Columns by title, as ``pandas.DataFrame`` takes them. A cell without a value is NaN.

    One answer has a row for each index of its variables' first axis, which is the time step of an ``mpc``
    problem. A batch has a row for each instance, with its parameters. Answers from a server do not hold those,
    so ``parameters`` can add them.
    """
    if not isinstance(answers, Iterable):
        return _by_index(answers)
    answers = list(answers)
    given = [answer.parameters for answer in answers] if parameters is None else parameters
    if isinstance(given, Mapping) or len(given) != len(answers):
        raise InvalidInputError.at("parameters", f"must be a list with values for each of {len(answers)} answers.")
    verdicts: Table = {
        "status": [answer.status for answer in answers],
        "solved_by": [answer.solved_by for answer in answers],
        "objective": [float(answer.objective) for answer in answers],
        "kkt_error": [answer.certificate.kkt_error for answer in answers],
        "solve_time_ms": [answer.solve_time_ms for answer in answers],
    }
    return _joined(verdicts, _by_instance(given) | _by_instance([answer.primal for answer in answers]))


def to_csv(answers: "Answer | Iterable[Answer]", path: FilePath | None = None, parameters: Given = None) -> str:
    """The table as CSV text, with every digit. It is also written to ``path``, if one is given."""
    table, buffer = to_table(answers, parameters), io.StringIO()
    rows = [table, *zip(*table.values(), strict=True)]
    csv.writer(buffer, lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)
    text = buffer.getvalue()
    if path is not None:
        # Without the mark, Excel reads other characters than ASCII in the local code page.
        write_file(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))
    return text


def to_text(answers: "Answer | Iterable[Answer]", parameters: Given = None) -> str:
    """The table with six digits, lined up for a terminal."""
    columns = [[title, *map(_short_cell, cells)] for title, cells in to_table(answers, parameters).items()]
    widths = [max(map(len, column)) for column in columns]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in zip(*columns, strict=True))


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


def _by_instance(instances: Sequence[Mapping[str, Any] | None]) -> Table:
    table: Table = {}
    for number, instance in enumerate(instances):
        for name, value in (instance or {}).items():
            array = np.asarray(value, dtype=float)
            for title, cell in zip(_titles(name, array.shape), array.ravel().tolist(), strict=True):
                if title not in table:
                    table[title] = [math.nan] * len(instances)
                table[title][number] = cell
    return table


def _titles(name: str, shape: tuple[int, ...]) -> Iterator[str]:
    for index in np.ndindex(shape):
        yield name + "".join(f"[{i}]" for i in index)


def _joined(ours: Table, theirs: Table) -> Table:
    """A variable or a parameter keeps its name, even if that is `status`."""
    return {f"answer.{title}" if title in theirs else title: cells for title, cells in ours.items()} | theirs


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def _csv_cell(cell: Any) -> Any:
    if isinstance(cell, str) and cell.startswith(_FORMULA_SIGNS):
        return f"'{cell}"  # or a spreadsheet would run it
    return "" if _is_blank(cell) else cell


def _short_cell(cell: Any) -> str:
    return "" if _is_blank(cell) else f"{cell:.6g}" if isinstance(cell, float) else str(cell)
