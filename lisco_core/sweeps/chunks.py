"""A chunk before and after it is solved.

Before, it has a column for each entry of the given parameters, whose shapes are in its metadata, and then the further
columns. After, the verdicts come first and the variables and any multipliers follow the parameters.
"""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from lisco_core.problems.blocks import Vector
from lisco_core.problems.inputs.tables import Chunk
from lisco_core.results import tables
from lisco_core.results.columns import to_arrow

_SHAPES = b"lisco.shapes"
_NUMBERS = 400_000  # that the solver holds for one chunk


def rows_per_chunk(numbers_per_row: int) -> int:
    return max(_NUMBERS // numbers_per_row, 1)


def as_table(chunk: Chunk) -> pa.Table:
    shapes = {name: values.shape[1:] for name, values in chunk.values.items()}
    table = to_arrow(_with_others(tables.entry_columns(chunk.values), chunk.others))
    return table.replace_schema_metadata({_SHAPES: json.dumps(shapes)})


def values_of(chunk: pa.Table) -> dict[str, Vector]:
    """The parameters by name, as ``solve_batch`` takes them."""
    columns = iter(chunk.columns)
    return {
        name: np.stack([next(columns).to_numpy() for _ in range(math.prod(shape))], axis=1).reshape(len(chunk), *shape)
        for name, shape in _shapes(chunk).items()
    }


def with_answers(chunk: pa.Table, answers: Any, duals: Sequence[str]) -> pa.Table:
    """Only a solver's own answers give ``duals``."""
    given = list(zip(chunk.column_names, chunk.columns, strict=True))
    count = sum(map(math.prod, _shapes(chunk).values()))
    columns = tables.batch_columns(answers, dict(given[:count]))
    if duals:
        columns |= tables.entry_columns({f"dual.{name}": rows for name, rows in answers.stacked_duals(duals).items()})
    return to_arrow(_with_others(columns, given[count:]))


def _shapes(chunk: pa.Table) -> dict[str, list[int]]:
    return json.loads(chunk.schema.metadata[_SHAPES])


def _with_others(columns: dict[str, Any], others: list[tuple[str, Any]]) -> dict[str, Any]:
    """A further column gives way, so that an earlier run's `status` cannot pass for this one's."""
    for title, cells in others:
        while title in columns:
            title = f"input.{title}"
        columns[title] = cells
    return columns
