"""Writes answers as a stream's binary frames, which docs/streams.md describes: doubles, and then JSON for the rest."""

import struct
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

from lisco_core.core.layout import Column
from lisco_core.results.answer import to_json
from lisco_core.solving.lazy_answer import RowAnswer, RowLayout, is_outside_range

_WORDS = ("status", "message", "solved_by", "stages", "learned_step", "iterations", "warnings")
_ASKED_FOR = ("trace", "sensitivities", "objective_gradient")
_MOST_KEPT = 256


def _cutter(*spans: tuple[int, int]) -> Any:
    """Takes these spans of doubles from a row's bytes, sooner than NumPy would."""
    return itemgetter(*(slice(8 * start, 8 * stop) for start, stop in spans))


_WAY = _cutter((Column.OUTSIDE, Column.ENDING), (Column.LEARNED, Column.SECONDS), (Column.STAGES, Column.STAGES + 1))


class FrameWriter:
    """For one stream. Most of its answers went one of a few ways, so the JSON of each way is kept."""

    def __init__(self, layout: RowLayout, outputs: Sequence[str] | None) -> None:
        engine = layout.engine
        spans = [(0, Column.OBJECTIVE + 1), (Column.SECONDS, Column.SECONDS + 1)]
        if outputs is None:
            spans += [(engine.w.start, engine.w.stop), (engine.dual.start, engine.dual.stop)]
        else:
            of = {
                b.name: (engine.w.start + b.span.start, engine.w.start + b.span.stop) for b in engine.kkt.nlp.variables
            }
            spans += [of[name] for name in outputs]
        self.doubles = sum(stop - start for start, stop in spans)
        self._cut = _cutter(*spans)
        self._is_checked = layout.step_check is not None
        self._kept: dict[Any, bytes] = {}

    def write(self, answer: RowAnswer, is_routine: bool) -> bytes:
        """``is_routine``: the compiled route alone certified it."""
        row, request = answer.row.tobytes(), answer._request
        way = id(request), _WAY(row)
        if is_routine and (words := self._kept.get(way)):
            return b"".join(self._cut(row)) + words
        words = _words(answer)
        has_its_own = self._is_checked or request.trace or request.sensitivities or is_outside_range(answer)
        if is_routine and not has_its_own and len(self._kept) < _MOST_KEPT:
            self._kept[way] = words
        head, _, *values = self._cut(row)
        return b"".join([head, struct.pack("<d", answer.solve_time_ms / 1e3), *values, words])


def _words(answer: RowAnswer) -> bytes:
    further = {name: getattr(answer, name) for name in _ASKED_FOR} | {"second_order": answer.certificate.second_order}
    given = {name: value for name, value in further.items() if value is not None}
    return to_json({name: getattr(answer, name) for name in _WORDS} | given)
