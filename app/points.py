"""Two columns of a sweep's answers, thinned to what a plot can show."""

import numpy as np
import pyarrow as pa
from pydantic import BaseModel, Field

from lisco_core.errors import InvalidInputError
from lisco_core.jobs.records import Sweep
from lisco_core.jobs.sweeps import SweepQueue
from lisco_core.problems.messages import unknown
from lisco_core.results.tables import VERDICTS

MOST_POINTS = 4000


class Points(BaseModel):
    """Of the solved rows and of the others, all or about 4,000 drawn at random, in their order."""

    columns: list[str] = Field(description="Those that hold numbers, and can be `x` or `y`.")
    x_title: str
    y_title: str
    x: list[float | None]
    y: list[float | None]
    status: list[str]


def points_of(sweeps: SweepQueue, sweep: Sweep, x: str | None, y: str | None) -> Points:
    first = next(sweeps.answers(sweep))
    status, _, objective = first.column_names[:3]
    columns = [f.name for f in first.schema if pa.types.is_floating(f.type) or pa.types.is_integer(f.type)]
    x, y = x or first.column_names[len(VERDICTS)], y or objective
    for field, title in {"x": x, "y": y}.items():
        if title not in columns:
            raise InvalidInputError.at(field, unknown("column", title, columns))
    # Every so-manieth row could miss most of a grid, and one rate for all would hide a few unsolved rows.
    random, kept = np.random.default_rng(0), []
    for table in sweeps.answers(sweep, list({x, y, status})):
        alike = np.where(table[status].to_numpy() == "solved", sweep.solved, sweep.unsolved)
        kept.append(table.filter(random.random(len(table)) * alike < MOST_POINTS))
    shown = pa.concat_tables(kept).to_pydict()
    return Points(columns=columns, x_title=x, y_title=y, x=shown[x], y=shown[y], status=shown[status])
