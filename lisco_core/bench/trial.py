"""Finds a peer's best set-up, on points that the benchmark does not time.

It turns one knob at a time. A set-up wins by certifying more points, or as many in less processor time. A
challenger is dropped after a few points if it is clearly behind, and has to hold on all of them to win.
"""

import math
from typing import NamedTuple

import numpy as np

from lisco_core.bench.certification import TOLERANCE, Result, judge
from lisco_core.bench.child import PeerResult
from lisco_core.bench.peers import Peer, SetupError
from lisco_core.bench.setups import KNOBS, PREVIOUS, Setup
from lisco_core.problems.nlp import Vector
from lisco_core.solving import Solver

_BUDGET_S = 2.0  # of processor time, for one set-up
_ROUNDS = ((4, 1.15), (16, 1.0))  # a number of points, and the ratio of times that stays in the race
_WINNING_RATIO = 0.97
_HOPELESS_RATIO = 4
_LOOSER = (1e-5, 3e-6, 1e-6, 3e-7)
_CONVINCING = 50  # on fewer points, a tolerance looser than the certificate's may pass by luck
_TIGHTER = (1e-8, 1e-9, 1e-10)


class Choice(NamedTuple):
    setup: Setup
    limit_s: float  # a solve that takes longer counts as a hang
    tried: list[str]


class Trial:
    def __init__(self, solver: Solver, peer: Peer, points: Vector) -> None:
        self._solver, self._peer, self._points = solver, peer, points
        self._results: dict[Setup, dict[int, Result]] = {}
        self._refused: dict[Setup, str] = {}
        self._hopeless: set[tuple[str, str]] = set()
        self._limit_s = 30.0
        self.notes: list[str] = []

    def choose(self, name: str, generated: bool = False) -> Choice:
        best, knobs, document = Setup.first(name), dict(KNOBS[name]), self._solver.nlp.document
        if self._points.shape[1] > self._solver.kkt.np:  # the steps of a loop
            knobs.pop("start", None)
            best = best._replace(settings=tuple(pair for pair in best.settings if pair[0] in knobs))
            if document is not None and document.kind == "mpc":
                best, knobs = best.turned("previous", "shifted"), knobs | PREVIOUS
        if name == "fatrop" and self._solver.nlp.stages is None:
            best = best.turned("structure", "none")
            del knobs["structure"]
        if generated:
            try:
                self._peer.build(best._replace(generated=True))
                best = best._replace(generated=True)
            except SetupError as error:
                self.notes.append(f"{name}: runs without generated C, since {error}.")
        if len(self._points):
            self._adopt(best)
            if name == "sqp":
                best = self._best_pair(best, "qp", "hessian")
            # The first knob matters most and depends on the others, so it gets a second turn.
            for knob in [*knobs, *list(knobs)[:1]]:
                for setting in knobs[knob]:
                    if (knob, setting) not in self._hopeless:
                        best = self._winner(best, best.turned(knob, setting))
            best = self._loosest(best)
        return Choice(best, self._limit_s, [f"{setup}: {self._verdict(setup)}" for setup in self._results])

    def _best_pair(self, best: Setup, first: str, second: str) -> Setup:
        """Two knobs in every combination: the fastest QP solvers fail unless the Hessian is made convex."""
        knobs = KNOBS[best.peer]
        for one in knobs[first]:
            for other in knobs[second]:
                challenger = best.turned(first, one).turned(second, other)
                best = self._winner(best, challenger)
                quickest, typical = self._times(challenger), self._times(best)
                if (
                    quickest
                    and typical
                    and min(quickest) > _HOPELESS_RATIO * np.median(typical)
                    and not best.has(first, one)
                ):
                    self._hopeless.add((first, one))
                    break
        return best

    def _times(self, setup: Setup) -> list[float]:
        return [result.outcome.cpu_seconds for result in self._results[setup].values() if result.certified]

    def _loosest(self, best: Setup) -> Setup:
        """The loosest of the peer's own tolerances at which the certificate passes as often as at any."""
        for tolerance in _TIGHTER:
            if any(r.outcome.claimed and not r.certified for r in self._results[best].values()):
                best = self._winner(best, best._replace(tolerance=tolerance))
        for tolerance in _LOOSER:
            if tolerance > TOLERANCE and _certified(self._results[best]) < _CONVINCING:
                continue
            if self._holds(best._replace(tolerance=tolerance), best, race=False):
                return best._replace(tolerance=tolerance)
        return best

    def _winner(self, best: Setup, challenger: Setup) -> Setup:
        if challenger == best or not self._holds(challenger, best, race=True):
            return best
        self._adopt(challenger)
        return challenger

    def _adopt(self, setup: Setup) -> None:
        results = self._run(setup, list(range(len(self._points))))
        if times := [r.outcome.seconds for r in results.values() if r.certified]:
            self._limit_s = max(1.0, 20 * max(times))

    def _holds(self, challenger: Setup, best: Setup, race: bool) -> bool:
        standing = self._results[best]
        order = sorted(standing, key=lambda i: standing[i].certified)  # failures first: they decide
        failures = sum(not result.certified for result in standing.values())
        for count, ratio in (*_ROUNDS, (len(order), _WINNING_RATIO)):
            results = self._run(challenger, order[:count])
            shared = [i for i in order[:count] if i in results]
            lead = sum(results[i].certified - standing[i].certified for i in shared)
            solves_none = not any(results[i].certified for i in shared)
            if not shared or lead < 0 or (solves_none and not count <= failures < len(order)):
                return False
            times = [results[i].outcome.cpu_seconds / max(standing[i].outcome.cpu_seconds, 1e-9) for i in shared]
            if race and lead == 0 and np.median(times) > ratio:
                return False
        return lead >= 0

    def _run(self, setup: Setup, indices: list[int]) -> dict[int, Result]:
        """The results so far, with those of ``indices`` added while the set-up's budget lasts."""
        is_new, results = setup not in self._results, self._results.setdefault(setup, {})
        missing = [i for i in indices if i not in results]
        left = _BUDGET_S - sum(result.outcome.cpu_seconds for result in results.values())
        outcomes = [PeerResult(math.nan, _BUDGET_S)] * len(missing)
        try:
            if is_new:
                self._peer.solve(setup, self._points[:1], self._limit_s)
            outcomes = self._peer.solve(setup, self._points[missing], self._limit_s, left)
        except SetupError as error:
            self._refused[setup] = str(error)
        for i, outcome in zip(missing, outcomes, strict=False):
            results[i] = judge(self._solver, self._points[i], outcome)
        return results

    def _verdict(self, setup: Setup) -> str:
        if setup in self._refused:
            return f"refused ({self._refused[setup]})"
        results = self._results[setup]
        median = np.median([result.outcome.cpu_seconds for result in results.values()])
        return f"{_certified(results)} of {len(results)} certified, {1e3 * median:.3g} ms"


def _certified(results: dict[int, Result]) -> int:
    return sum(result.certified for result in results.values())
