"""``lisco_core.sweep``"""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import pyarrow as pa

from lisco_core.errors import LiscoWarning
from lisco_core.options import Options
from lisco_core.progress_bar import ProgressBar
from lisco_core.registry.loading import Source, load
from lisco_core.results.columns import file_parts
from lisco_core.results.files import FilePath, table_format, write_file
from lisco_core.solving import Solver
from lisco_core.sweeps.chunks import rows_per_chunk
from lisco_core.sweeps.solving import MOST_WARNINGS, Sweeper
from lisco_core.sweeps.spool import spool_table


def sweep(
    source: Solver | Source,
    table: Any,
    output: FilePath | None = None,
    *,
    duals: Sequence[str] = (),
    progress: bool = True,
    threads: int | None = None,
    **options: Unpack[Options],
) -> pa.Table | Path:
    """Solve each row of a table of any size: a file, or anything that ``solve_batch`` takes.

    The result has a row for each, in order, with its ``status`` and the table's other columns. It is returned as an
    Arrow table, or written to ``output`` a chunk at a time, as CSV or Parquet by its suffix. ``duals`` names the
    constraints whose multipliers get columns too.
    """
    form = None if output is None else table_format(output)
    solver = source if isinstance(source, Solver) else load(source)
    with spool_table(table, solver.nlp) as spool, ProgressBar(progress, delay_s=1) as bar:
        solve_batch = partial(solver.solve_batch, threads=threads, **options)
        sweeper = Sweeper(
            solve_batch, lambda done: bar.count(done, spool.rows), [duals] if isinstance(duals, str) else duals
        )
        solved = map(sweeper.solve, spool.chunks(rows_per_chunk(solver.engine.width)))
        result = write_file(output, file_parts(solved, form)) if output and form else pa.concat_tables(solved)
    for warning in sweeper.warnings[:MOST_WARNINGS]:
        warnings.warn(warning, LiscoWarning, stacklevel=2)
    return result
