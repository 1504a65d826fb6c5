"""Writes answers as a stream's binary frames, which docs/streams.md describes: doubles, and then JSON for the rest."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lisco_core.core.layout import Column
from lisco_core.results.answer import to_json
from lisco_core.solving.lazy_answer import RowAnswer, RowLayout

_TIME = 7  # its place in a frame
_WAY = slice(int(Column.LEARNED), Column.STAGES + 1)
_WORDS = ("status", "message", "solved_by", "stages", "learned_step", "iterations", "warnings")
_ASKED_FOR = ("trace", "sensitivities")
_MOST_KEPT = 256


class FrameWriter:
    """For one stream. Most of its answers went one of a few ways, so the JSON of each way is kept."""

    def __init__(self, layout: RowLayout, outputs: Sequence[str] | None) -> None:
        engine = layout.engine
        places, blocks = np.arange(engine.width), {block.name: block for block in engine.kkt.nlp.variables}
        values = [places[engine.w][blocks[name].span] for name in (blocks if outputs is None else outputs)]
        duals = [places[engine.dual]] * (outputs is None)
        self._places = np.concatenate([places[: Column.OBJECTIVE + 1], [Column.SECONDS], *values, *duals])
        self.doubles = len(self._places)
        self._is_checked = layout.step_check is not None
        self._kept: dict[tuple[Any, ...], bytes] = {}

    def write(self, answer: RowAnswer, is_routine: bool) -> bytes:
        """``is_routine``: the compiled route alone certified it."""
        row, request = answer._row, answer._request
        numbers = row.take(self._places)
        learned, newton, found_by, seconds, outside, _, stages = row[_WAY].tolist()
        if not is_routine or outside or self._is_checked or request.trace:
            numbers[_TIME] = answer.solve_time_ms
            return numbers.tobytes() + _words(answer)
        numbers[_TIME] = 1e3 * seconds
        way = id(request), learned, newton, found_by, stages
        if (words := self._kept.get(way)) is None:
            if len(self._kept) >= _MOST_KEPT:
                self._kept.clear()
            words = self._kept[way] = _words(answer)
        return numbers.tobytes() + words


def _words(answer: RowAnswer) -> bytes:
    further = {name: getattr(answer, name) for name in _ASKED_FOR} | {"second_order": answer.certificate.second_order}
    given = {name: value for name, value in further.items() if value is not None}
    return to_json({name: getattr(answer, name) for name in _WORDS} | given)
