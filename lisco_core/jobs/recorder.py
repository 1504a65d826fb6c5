"""Notes each solve in memory, and stores the notes every few seconds.

The sample is a reservoir for each kind of request. The kinds have equal room however rare they are, which is what
weights it toward the requests that training can help.
"""

import math
import threading
import time
import uuid
import zlib
from collections import Counter, defaultdict
from collections.abc import Mapping
from random import random, shuffle
from typing import Any

import numpy as np

from lisco_core.problems.inputs.values import flatten
from lisco_core.registry.traffic import BINS_PER_DECADE, KINDS, TrafficStore, layout_of, quantile_ms
from lisco_core.solving import Answer, Solver

FLUSH_S = 3.0

_OUTSIDE, _FALLBACK, _SLOW, _ORDINARY = range(len(KINDS))
_HOPELESS = frozenset({"infeasible", "diverged", "numerical_error"})  # counted, but nothing to learn from
_SLOW_FACTOR = 3  # times the median
_MEMORY_S = 3600.0  # a request this much older than another is e times less likely to be kept
_MOST_NUMBERS, _FEWEST_SLOTS = 250_000, 16  # for one kind
_MOST_ROWS, _MOST_FLUSHED_NUMBERS = 1500, 200_000  # in one flush, which bounds what it takes from requests


class _Tally:
    """One version's requests. Serving threads only append, and the flush only takes from the front."""

    def __init__(self, solver: Solver, samples: int) -> None:
        nlp = solver.nlp
        self.blocks, self.defaults, self.layout = nlp.parameters, nlp.parameter_default, layout_of(nlp)
        width = len(self.defaults)
        self.slots = min(math.ceil(samples / len(KINDS)), max(_MOST_NUMBERS // width, _FEWEST_SLOTS)) if width else 0
        self.slow_ms = math.inf
        self.seen = [0.0] * len(KINDS)
        self.times_ms: defaultdict[str | None, list[float]] = defaultdict(list)  # by stage
        self.outside: list[None] = []
        self.kept: list[tuple[int, Any]] = []
        self.idle_since = time.monotonic()
        self.begin(0)

    def begin(self, minute: int) -> None:
        self.minute, self.outside_count, self.stages, self.latencies = minute, 0, Counter[str](), Counter[int]()

    def count(self, minute: int) -> dict[str, Any] | None:
        """Add what has come since the last call. Returns the minute's counts so far, if they have changed."""
        fresh = {stage or "none": _take(times) for stage, times in list(self.times_ms.items()) if times}
        if not fresh:
            return None
        self.idle_since = time.monotonic()
        if minute != self.minute:
            self.begin(minute)
        self.outside_count += len(_take(self.outside))
        self.stages.update({stage: len(times) for stage, times in fresh.items()})
        places = np.rint(BINS_PER_DECADE * np.log10(np.concatenate(list(fresh.values())).clip(1e-4))).astype(int)
        self.latencies.update(dict(zip(*(a.tolist() for a in np.unique(places, return_counts=True)), strict=True)))
        self.slow_ms = _SLOW_FACTOR * (quantile_ms(self.latencies, 0.5) or math.inf)
        return {
            "minute": minute,
            "requests": self.stages.total(),
            "outside": min(self.outside_count, self.stages.total()),
            "stages": self.stages,
            "latencies": list(self.latencies.items()),
        }

    def row(self, kind: int, parameters: Any) -> dict[str, Any]:
        if isinstance(parameters, Mapping):
            parameters = flatten(self.blocks, parameters, "parameters", self.defaults)
        data = np.asarray(parameters, "<f8").tobytes()
        # A request that is repeated takes the same slot again.
        return {"kind": KINDS[kind], "slot": zlib.crc32(data) % self.slots, "layout": self.layout, "parameters": data}


def _take(notes: list[Any]) -> list[Any]:
    taken = notes[:]
    del notes[: len(taken)]
    return taken


class Recorder:
    def __init__(self, store: TrafficStore, samples: int) -> None:
        self._store = store
        self._samples = samples
        self._process = uuid.uuid4().hex[:12]
        self._tallies: dict[tuple[str, int | None], _Tally] = {}
        self._flushing = threading.Lock()
        self._flushed_at = time.monotonic()

    def record(self, solver: Solver, parameters: Any, answer: Answer, is_outside: bool, method: str) -> None:
        """On the path of every solve, so it does no more than append. ``parameters`` are by name, or flat."""
        key = solver.name, solver.version
        tally = self._tallies.get(key) or self._tallies.setdefault(key, _Tally(solver, self._samples))
        stage, time_ms = answer.solved_by, answer.solve_time_ms
        tally.times_ms[stage].append(time_ms)
        if is_outside:
            kind = _OUTSIDE
            tally.outside.append(None)
        elif stage is None or (stage == "ipopt" and method != "ipopt"):
            kind = _FALLBACK
        else:
            kind = _SLOW if time_ms > tally.slow_ms and method != "ipopt" else _ORDINARY
        if stage is not None or answer.status not in _HOPELESS:
            seen = tally.seen[kind] = tally.seen[kind] + 1
            if random() * seen < tally.slots:
                tally.kept.append((kind, parameters))

    def flush(self) -> None:
        """Store the notes. If the database is down they are dropped, so that an outage costs no memory."""
        with self._flushing:
            now = time.monotonic()
            fading, self._flushed_at = math.exp((self._flushed_at - now) / _MEMORY_S), now
            tallies = list(self._tallies.items())
            kept = [(kind, key, tally, values) for key, tally in tallies for kind, values in _take(tally.kept)]
            for key, tally in tallies:
                tally.seen = [fading * seen for seen in tally.seen]
                if now - tally.idle_since > _MEMORY_S and not any(tally.times_ms.copy().values()):
                    del self._tallies[key]
            if not any(any(tally.times_ms.copy().values()) for _, tally in tallies):
                return
            try:
                minute = self._store.minute()
            except Exception:
                for _, tally in tallies:
                    tally.count(tally.minute)
                raise
            counts = [
                row | {"problem": name, "version": version, "process": self._process}
                for (name, version), tally in tallies
                if (row := tally.count(minute))
            ]
            self._store.save(counts, _sample_rows(kept))


def _sample_rows(kept: list[tuple[int, Any, _Tally, Any]]) -> list[dict[str, Any]]:
    """As many as a flush can afford, the hard kinds first."""
    shuffle(kept)
    chosen, numbers = {}, 0
    for kind, (name, version), tally, parameters in sorted(kept, key=lambda note: note[0])[:_MOST_ROWS]:
        row = tally.row(kind, parameters)
        chosen[name, kind, row["slot"]] = row | {"problem": name, "version": version}
        if (numbers := numbers + len(tally.defaults)) > _MOST_FLUSHED_NUMBERS:
            break
    return list(chosen.values())
