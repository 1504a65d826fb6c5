"""Progress on standard error, for the command line and the library alike."""

import time
from typing import Self

from rich import progress as bars
from rich.console import Console

from lisco_core.results.progress import Progress

_LINE_EVERY_S = 10.0


class ProgressBar:
    """A bar on a terminal. In a log file, a line at each new phase and every few seconds.

    Work that ends within ``delay_s`` shows nothing.
    """

    def __init__(self, visible: bool = True, delay_s: float = 0.0) -> None:
        self._console = Console(stderr=True, quiet=not visible, markup=False, highlight=False, soft_wrap=True)
        self._bar = bars.Progress(
            bars.BarColumn(bar_width=20),
            bars.TaskProgressColumn(),
            bars.TextColumn("{task.description}", markup=False),
            console=self._console,
            disable=not (visible and (self._console.is_terminal or self._console.is_jupyter)),
        )
        self._task = self._bar.add_task("starting", total=1.0)
        self._topic = ""
        self._printed_at = 0.0
        self._shown_from = time.monotonic() + delay_s

    def __enter__(self) -> Self:
        if time.monotonic() >= self._shown_from:
            self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def show(self, progress: Progress) -> None:
        parts = [progress.phase, f"step {progress.step}"]
        if progress.loss is not None:
            parts.append(f"loss {progress.loss:.2f}")
        if progress.certified is not None:
            parts.append(f"certified {progress.certified:.1%}")
        if progress.time_left_s is not None:
            parts.append(f"{progress.time_left_s:.0f} s left")
        self._update(progress.phase, ", ".join(parts), progress.fraction)

    def say(self, text: str, fraction: float = 0.0) -> None:
        self._update(text, text, fraction)

    def count(self, done: int, rows: int) -> None:
        self._update("rows" if done < rows else "done", f"{done:,} of {rows:,} rows", done / rows)

    def _update(self, topic: str, text: str, fraction: float) -> None:
        if time.monotonic() < self._shown_from:
            return
        self._bar.start()
        self._bar.update(self._task, completed=fraction, description=text)
        if self._bar.disable and (topic != self._topic or time.monotonic() - self._printed_at > _LINE_EVERY_S):
            self._console.print(f"{fraction:4.0%} {text}")
            self._topic, self._printed_at = topic, time.monotonic()
