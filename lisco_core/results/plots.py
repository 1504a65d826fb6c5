"""Answers as pictures: a panel for each variable."""

import io
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.extras import missing_extra
from lisco_core.results.files import FilePath, write_file

if TYPE_CHECKING:
    from lisco_core.results.answer import Answer

_MOST_PANELS = 24
_PANELS_PER_COLUMN = 6
_MOST_LABELS = 10  # as many as there are colours
_MOST_MARKERS = 60


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise missing_extra("A plot", "plot")


def plot(answers: "Answer | Iterable[Answer]", path: FilePath | None = None) -> Any:
    """A matplotlib figure of each variable over its first index, with a batch's certified answers overlaid.

    With ``path`` it is saved in the format that the suffix names. Without, ``pyplot.show()`` shows it.
    """
    require_matplotlib()
    if path is None:
        from matplotlib import pyplot

        return _draw(answers, pyplot.figure)
    from matplotlib.figure import Figure

    figure = _draw(answers, Figure)
    write_file(path, _encode(figure, Path(path).suffix[1:] or "png"))
    return figure


def picture(answers: "Answer | Iterable[Answer]", kind: str = "png") -> bytes:
    """The same as the bytes of a file, such as a `png`, an `svg` or a `pdf`."""
    require_matplotlib()
    from matplotlib.figure import Figure

    return _encode(_draw(answers, Figure), kind)


def _encode(figure: Any, kind: str) -> bytes:
    if kind.lower() not in figure.canvas.get_supported_filetypes():
        raise InvalidInputError(f"A plot cannot be saved as {kind!r}. Use png, svg or pdf.")
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind.lower())
    return buffer.getvalue()


def _draw(answers: "Answer | Iterable[Answer]", new_figure: Any) -> Any:
    listed = list(answers) if isinstance(answers, Iterable) else [answers]
    if not listed or not listed[0].primal:
        raise InvalidInputError("There is nothing to plot: give at least one answer with a variable.")
    names = list(listed[0].primal)
    shown = names[:_MOST_PANELS]
    columns = math.ceil(len(shown) / _PANELS_PER_COLUMN)
    rows = math.ceil(len(shown) / columns)
    figure = new_figure(figsize=(3 + 4 * columns, 1 + 1.8 * rows), layout="constrained")
    for number, name in enumerate(shown):
        _panel(figure.add_subplot(rows, columns, number + 1), name, listed)
    rest = f"\nThe first {len(shown)} of {len(names)} variables; choose with `outputs`." * (shown != names)
    figure.suptitle(_title(listed) + rest, parse_math=False)
    return figure


def _panel(axes: Any, name: str, answers: Sequence["Answer"]) -> None:
    values = np.array([answer.primal[name] for answer in answers], dtype=float)
    if len(answers) > 1:
        values[[not answer.certificate.certified for answer in answers]] = np.nan
    axes.set_ylabel(name, parse_math=False)
    axes.set_xlabel("instance" if values.ndim == 1 else "index")
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    axes.grid(alpha=0.3)
    if values.ndim == 1:
        axes.plot(values, "o", markersize=4)
        return
    series = np.atleast_3d(values).T  # by column, index and instance
    style = {"marker": "." if series.shape[1] <= _MOST_MARKERS else "", "alpha": max(len(answers) ** -0.4, 0.1)}
    lines = [axes.plot(column, color=f"C{j}", **style)[0] for j, column in enumerate(series)]
    if 1 < len(lines) <= _MOST_LABELS:
        labels = [f"{name}[{j}]" for j in range(len(lines))]
        axes.legend(lines, labels, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))


def _title(answers: Sequence["Answer"]) -> str:
    first = answers[0]
    if len(answers) > 1:
        counts = Counter(answer.status for answer in answers)
        parts = [f"{n} {status}" + " (not drawn)" * (status != "solved") for status, n in counts.most_common()]
        return f"{first.problem}: {', '.join(parts)}"
    if first.certificate.certified:
        return f"{first.problem}: solved by {first.solved_by}, objective {first.objective:.6g}"
    return f"{first.problem}: {first.status}, not a solution"
