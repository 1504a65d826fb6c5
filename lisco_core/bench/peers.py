"""A peer, as seen from the benchmark: a process that is started again whenever it dies."""

import contextlib
import math
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lisco_core.bench.child import PeerResult
from lisco_core.bench.program import Point
from lisco_core.bench.setups import Setup
from lisco_core.problems.nlp import Vector

_COMMAND = "import sys; from lisco_core.bench.child import serve; serve(int(sys.argv[1]))"
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


class SetupError(Exception):
    """The peer cannot be built with these settings."""


class Peer:
    """``nominal`` is the point that warm set-ups start from. Generated C is kept in ``folder``."""

    def __init__(self, document: Mapping[str, Any], nominal: Point | None = None, folder: Path | None = None) -> None:
        self._greeting = (dict(document), nominal, folder)
        self._outcomes = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._process: subprocess.Popen[bytes] | None = None
        self._built: Setup | None = None

    def solve(
        self, setup: Setup, points: Vector, limit_s: float = 30.0, budget_s: float = math.inf
    ) -> list[PeerResult]:
        """An outcome for each point, or for the first ones if they use up ``budget_s`` of processor time.

        A solve that crashes or passes ``limit_s`` has no point, and only a hang has a time.
        """
        done: list[PeerResult] = []
        while len(done) < len(points) and (left := budget_s - sum(o.cpu_seconds for o in done)) > 0:
            self.build(setup)
            outcomes, ending = self._order(setup, points[len(done) :], limit_s, left)
            done += outcomes
            if ending is not None and len(done) < len(points):
                done.append(PeerResult(limit_s if ending == -signal.SIGALRM else math.nan, limit_s))
        return done

    def build(self, setup: Setup) -> None:
        if self._built != setup:
            if self._order(setup, (), 0.0, 0.0)[1] is not None:
                raise SetupError("its process ended while the solver was built")
            self._built = setup

    def _order(self, *order: Any) -> tuple[list[PeerResult], int | None]:
        """The outcomes, and the exit status if the process ended."""
        self._outcomes.seek(0)
        self._outcomes.truncate()
        messages = [order] if self._process else [self._greeting, order]
        process = self._process = self._process or self._start()
        assert process.stdin and process.stdout
        refusal = ending = None
        try:
            process.stdin.write(b"".join(map(pickle.dumps, messages)))
            process.stdin.flush()
            refusal = pickle.load(process.stdout)
        except (EOFError, BrokenPipeError):
            ending = process.wait()
            self.stop()
        if refusal:
            raise SetupError(refusal)
        self._outcomes.seek(0)
        outcomes = []
        with contextlib.suppress(EOFError, pickle.UnpicklingError):
            while True:
                outcomes.append(pickle.load(self._outcomes))
        return outcomes, ending

    def _start(self) -> subprocess.Popen[bytes]:
        descriptor = self._outcomes.fileno()
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _COMMAND, str(descriptor)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            pass_fds=[descriptor],
            env=os.environ | _ONE_THREAD,
        )

    def stop(self) -> None:
        """End the process. The next solve starts another."""
        if self._process:
            with contextlib.suppress(BrokenPipeError), self._process:
                self._process.kill()
        self._process = self._built = None

    def close(self) -> None:
        self.stop()
        self._outcomes.close()
