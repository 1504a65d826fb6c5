"""All that a stand-in does and remembers, apart from being a CasADi function."""

import re
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lisco_core.dropin.arguments import INPUTS, Call, read_call
from lisco_core.dropin.attempts import Built, CallAttempts
from lisco_core.dropin.bounds_encoding import BoundsEncoding, CallLimits
from lisco_core.dropin.call_log import CALLS_OF_A_LOOP, CallLog, Solved, warm_calls
from lisco_core.dropin.derivatives import Supplied
from lisco_core.dropin.nonfinite import HUGE, NonFinite
from lisco_core.dropin.options import NlpsolSettings, read_options
from lisco_core.dropin.outcome import Evaluator, statistics
from lisco_core.dropin.usual_call import UsualCall
from lisco_core.errors import InvalidInputError, LiscoError, LiscoWarning
from lisco_core.learning import train_on, training_options
from lisco_core.problems.build import build_nlp
from lisco_core.problems.nlp import Vector
from lisco_core.registry.bundle import write_bundle
from lisco_core.registry.loading import load, read_source
from lisco_core.results.files import FilePath, write_file
from lisco_core.solving import Answer, Solver
from lisco_core.solving.model import LoopSettings

_MOST_ENCODINGS = 8
_SMALL_WIDENINGS = 2  # each takes a new import, so later ones are generous

# The answer; the caller's start, unless that was the last answer; and whether an audit improved it.
_FirstSolve = tuple[Answer, tuple[Vector, Vector] | None, bool]


class NotSolvedError(LiscoError):
    """A call ended without a certificate, and ``error_on_fail`` is set."""

    code = "not_solved"


class Session:
    """Calls from several threads take turns."""

    def __init__(self, name: str, function: Any, settings: NlpsolSettings) -> None:
        self.name, self._function = name, function
        self._problem = re.sub(r"^[^A-Za-z0-9]+|[^\w-]", "", name, flags=re.ASCII)[:64] or "solver"
        self._settings = settings
        self._ng = function.numel_out(1)
        self._sizes = [function.numel_in(0) if name.endswith(("x", "x0")) else self._ng for name in INPUTS]
        self._sizes[1] = function.nnz_in(1)
        self._evaluator = Evaluator(function, settings.calc_lam_p)
        self._nonfinite = NonFinite(function, settings.warm_start)
        self._supplied = Supplied(function, settings.functions)
        self._lock = threading.RLock()
        self._trained: Built | None = None
        self._untrained: list[Built] = []  # the one that was used last comes first
        self._usual: UsualCall | None = None
        self._last_solved: Built | None = None
        self._solving_s = 0.0
        self._continued = 0  # calls in a row that began at the last answer
        self._log = CallLog(function.numel_in(0) + self._ng + function.nnz_in(1))
        self._stats: Callable[[], dict[str, Any]] | None = None
        self.predict = True
        self.answer: Answer | None = None

    @property
    def function(self) -> Any:
        return self._function

    def evaluate(self, arguments: Sequence[Any], results: Sequence[Any]) -> None:
        """From CasADi's buffers of the arguments' nonzeros into those of the results."""
        began, processor = time.perf_counter(), time.process_time()
        with self._lock:
            usual, first = self._usual, None
            if usual and (read := usual.read(arguments)):
                built, (p, start) = usual.built, read
                first = self._solve_from(built, p, start, arguments)
            if usual and first and usual.finish(first[0], p):
                answer, answers = first[0], [first[0]]
                self._log_call(built, p, *first[1:])
                built.remember(answer, self._evaluator.x, self._evaluator.multipliers)
            else:
                built, answer, answers = self._evaluate_fully(arguments, first, began)
            self._evaluator.write(results)
            self.answer = answer
            times = time.perf_counter() - began, time.process_time() - processor
            self._stats = partial(statistics, answer, answers, built is self._trained, self._settings, *times)
        if answer.status != "solved" and self._settings.error_on_fail:
            raise NotSolvedError(f"{answer.status}: {answer.message}")

    def note_time(self, seconds: float) -> None:
        """Of the whole of the latest call, as its caller waited."""
        self._log.overheads_s.append(seconds - self._solving_s)

    def stats(self) -> dict[str, Any]:
        if self._stats is None:
            raise LiscoError("There are no stats before the first call.")
        return self._stats()

    def train(self, progress: bool, options: dict[str, Any]) -> None:
        began, checked = time.monotonic(), training_options(options | {"ordered": True})
        with self._lock:
            (limits, calls), guess = self._log.usual_calls(), self._log.guess
            latest, overhead_s = list(self._log.latest), float(np.median(self._log.overheads_s or 0))
        assert guess is not None
        encoding = self._encoding(limits)
        nlp = build_nlp(encoding.document(self._function, self._problem, guess))
        samples = np.array([encoding.parameters(call) for call in calls])
        solver = train_on(
            nlp, samples, checked, progress, began, lambda plain: warm_calls(latest, encoding, plain, overhead_s)
        )
        self._take(encoding, solver)

    def save(self, path: FilePath) -> Path:
        if self._trained is None:
            raise LiscoError("There is no model to save. Call train first.")
        document = self._trained.solver.document
        document["constants"] = document.get("constants", {}) | self._trained.encoding.limits.as_constants()
        return write_file(path, write_bundle(document, self._trained.solver.model))

    def load(self, path: FilePath) -> None:
        document, model = read_source(Path(path))
        limits = CallLimits.stored_in(document)
        if limits is None or model is None or len(limits.is_equality) != self._ng + self._function.numel_in(0):
            raise InvalidInputError.at("bundle", "was not written by `save` of an nlpsol for a problem of this size.")
        encoding = self._encoding(limits)
        guess = document.get("variables", {}).get("x", {}).get("initial", 0.0)
        self._take(encoding, load(encoding.document(self._function, self._problem, guess)).with_model(model))

    @property
    def solver(self) -> Solver | None:
        return next((built.solver for built in (self._trained, *self._untrained) if built), None)

    def __repr__(self) -> str:
        return f"Nlpsol({self.name!r}, {'trained' if self._trained else 'untrained'}, {self._log.count} solved calls)"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_untrained": [], "_usual": None, "_last_solved": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    @classmethod
    def upgraded(cls, old: dict[str, Any]) -> "Session":
        """From the state that release 0.2.0 pickled."""
        opts = {"error_on_fail": old["_error_on_fail"], "calc_lam_p": old["_evaluator"]._with_lam_p}
        settings = read_options([opts, {"ipopt.option_file_name": ""}], old["_options"])
        new = cls(old["_name"], old["_function"], replace(settings, aim=old["_aim"]))
        log = new._log
        log.sample, log.guess, log.count, log.random = (old[name] for name in ("_log", "_guess", "_solved", "_random"))
        if built := old["_trained"]:
            new._take(new._encoding(built.form.limits), built.solver)
        new._stats = old["_stats"] and partial(dict, old["_stats"])
        new.predict, new.answer = old["predict"], old["answer"]
        return new

    def _take(self, encoding: BoundsEncoding, solver: Solver) -> None:
        """Unless a model has shown that it helps warm calls, they go as they would without it."""
        assert solver.model
        if solver.model.settings.loop is None:
            solver = solver.with_model(solver.model.with_loop(LoopSettings(), {}))
        with self._lock:
            self._trained, self._usual = Built(encoding, solver), None

    def _solve_from(self, built: Built, p: Vector, start: Vector | None, arguments: Sequence[Any]) -> _FirstSolve:
        stream = built.stream(self._settings.solve, self.predict)
        if start is None and not self.predict and built.solver.model:
            start = built.point(self._nonfinite.replaced(read_call(self._arrays(arguments), self._settings.no_bound)))
        given = None
        if start is None or start is not built.last_point or built is not self._last_solved:
            x0, *_, lam_x, lam_g = self._arrays(arguments)
            given = x0.copy(), np.concatenate((lam_g, lam_x))
            # A caller who has been passing answers back, and now gives a bare guess, has begun another loop.
            if self._continued >= CALLS_OF_A_LOOP and self.predict and not given[1].any():
                stream.restart()
        self._continued = 0 if given else self._continued + 1
        improved, began = stream.improved, time.perf_counter()
        answer = stream.solve_from(p, start)
        self._solving_s = time.perf_counter() - began
        return answer, given, stream.improved > improved

    def _evaluate_fully(
        self, arguments: Sequence[Any], first: _FirstSolve | None, began: float
    ) -> tuple[Built, Answer, list[Answer]]:
        """Any call. It leaves the results in the evaluator, and returns the answer and every attempt's."""
        settings, arrays = self._settings, self._arrays(arguments)
        given = read_call(arrays, settings.no_bound)
        call = self._nonfinite.replaced(given)
        built = self._covering(call)
        attempts = CallAttempts(
            built, call, settings.solve, self._evaluator, time.perf_counter() if first is None else began
        )
        if not (fault := self._nonfinite.fault_at_start(given, call)):
            first = first or self._solve_from(built, attempts.p, built.start(call), arguments)
            outcome = attempts.finish(first[0], settings.aim)
            fault = self._nonfinite.fault_at_end(given, call, outcome)
        if fault:
            outcome = self._evaluator.invalid(given, self._problem, fault, settings)
        self._evaluator.take(outcome)
        if first and outcome.answer.status == "solved":
            self._supplied.check(outcome.x, given.p, built.encoding.scale)
            if call is given or HUGE not in abs(call.p):
                self._log.guess = call.x0 if self._log.guess is None else self._log.guess
                self._log_call(built, attempts.p, first[1] and (call.x0, call.multipliers), first[2])
        if not built.is_plain or self._supplied or self._log.guess is None:
            self._usual = None
        elif self._usual is None or self._usual.built is not built or not self._usual.read(arguments):
            self._usual = UsualCall(built, self._evaluator, arrays, settings.aim)
        return built, outcome.answer, attempts.answers

    def _arrays(self, arguments: Sequence[Any]) -> list[Vector]:
        return [
            np.frombuffer(each) if each else np.zeros(size) for each, size in zip(arguments, self._sizes, strict=True)
        ]

    def _log_call(self, built: Built, p: Vector, given: tuple[Vector, Vector] | None, was_improved: bool) -> None:
        evaluator, self._last_solved = self._evaluator, built
        found = evaluator.point[: len(evaluator.x) + len(evaluator.multipliers)].copy()
        self._log.add(Solved(built.encoding, p, given, found, was_improved))

    def _encoding(self, limits: CallLimits) -> BoundsEncoding:
        return BoundsEncoding(limits, self._ng, self._settings.objective_scale)

    def _covering(self, call: Call) -> Built:
        if self._trained and self._trained.encoding.limits.covers(call):
            return self._trained
        old = next((built for built in self._untrained if built.encoding.limits.has_equalities_of(call)), None)
        if old and old.encoding.limits.covers(call):
            built = old
        else:
            if self._trained:
                message = "This call changes limits that never changed in training, so it is solved untrained."
                warnings.warn(message, LiscoWarning, stacklevel=8)
            widenings = old.widenings + 1 if old else 0
            limits = old.encoding.limits.widened(call) if old else CallLimits.of(call)
            encoding = self._encoding(limits.loosened(self._ng) if widenings > _SMALL_WIDENINGS else limits)
            built = Built(encoding, load(encoding.document(self._function, self._problem, call.x0)), widenings)
        self._untrained = [built, *(other for other in self._untrained if other is not old)][:_MOST_ENCODINGS]
        return built
