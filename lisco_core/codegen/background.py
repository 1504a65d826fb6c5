"""Gets a problem its machine code while the problem is already being solved.

The core calls each routine through an address in an array. Storing a new address is atomic, and the old code stays,
so a solve may pass the switch at any point. The work is done by another process: a thread would hold up requests
with the interpreter's lock. If it cannot be done, the problem simply stays with the interpreter.
"""

import atexit
import hashlib
import logging
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
import weakref
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lisco_core.codegen import cache
from lisco_core.codegen.jit import generator_key, load
from lisco_core.codegen.tasks import OPERATIONS_PER_SECOND, CodegenTask
from lisco_core.core.library import address_of, core

# Seconds before quick and before slow work starts. A problem that is dropped sooner is not worth it.
_PATIENCE = 0.5, 10.0
CACHE_FOLDER = "machine-code"


class MachineCode:
    """The code for some tasks. It lives as long as the arrays that point to it."""

    def __init__(self, tasks: list[CodegenTask], is_slow: bool = False) -> None:
        is_wanted = os.environ.get("LISCO_MACHINE_CODE", "").lower() not in ("0", "false", "no", "off")
        self.is_ready = is_wanted and not tasks
        self._tasks = tasks if is_wanted else []
        self._due = time.monotonic() + _PATIENCE[is_slow]
        self._process, self._turn = os.getpid(), threading.Lock()
        self._hurry: threading.Thread | None = None
        if self._tasks:
            _background.submit(self, is_slow)

    @property
    def expected_seconds(self) -> float:
        """Roughly what generating takes, or 0 once there is nothing to wait for."""
        return sum(task.operations for task in self._tasks) / OPERATIONS_PER_SECOND

    def hurry(self) -> None:
        """Begin at once, past the queue."""
        if self._process != os.getpid():  # after a fork, the threads are gone
            self._process, self._turn, self._hurry = os.getpid(), threading.Lock(), None
        if self._tasks and not self._hurry:
            thread = threading.Thread(target=self._make, kwargs={"is_awaited": True}, daemon=True)
            thread.start()
            self._hurry = thread

    def wait(self, seconds: float | None) -> bool:
        """Whether the code is in use, after waiting at most that long for it to ``hurry``."""
        if self._hurry:
            self._hurry.join(seconds)
        return self.is_ready

    def _make(self, generate: bool = True, is_awaited: bool = False) -> None:
        with self._turn:
            if not self._tasks:
                return
            tasks = [(task.routine, task.arguments) for task in self._tasks]
            name = _key(tasks)
            try:
                code = cache.read(CACHE_FOLDER, name)
                if code is None and not generate:
                    return
                if code is None:
                    code = _background.generate(pickle.dumps((sys.path, is_awaited, core.lisco_fuses(), tasks)))
                    cache.write(CACHE_FOLDER, name, code)
                self._install(code)
            except (OSError, RuntimeError) as error:
                if not _background.is_closed:
                    logging.getLogger("lisco").warning("A problem runs slower, without its machine code: %s", error)
            self._tasks = []

    def _install(self, code: bytes) -> None:
        with _background.lock:
            if _background.is_closed:
                return
            engine, addresses = load(
                code, [f"routine{k}" for k in range(len(self._tasks))], address_of(core.lisco_apply)
            )
        for task, address in zip(self._tasks, addresses, strict=True):
            if (array := task.array()) is not None and address:
                weakref.finalize(array, _release, engine).atexit = False
                array[task.place] = address
        self.is_ready = all(addresses)


def _release(engine: Any) -> None:
    """An engine frees its code when the last array that points into it has called this."""


def _key(tasks: list[tuple[str, tuple[Any, ...]]]) -> str:
    digest, seen = hashlib.sha256(generator_key() + bytes([core.lisco_fuses()])), dict[int, bytes]()
    for routine, arguments in tasks:
        digest.update(routine.encode())
        for argument in arguments:
            if id(argument) not in seen:
                seen[id(argument)] = hashlib.sha256(np.ascontiguousarray(argument).data).digest()
            digest.update(seen[id(argument)])
    return digest.hexdigest()[:32]


class _Background:
    """While there is work, one thread takes the quick jobs in turn, and another the slow ones."""

    def __init__(self) -> None:
        self.is_closed = False
        self.start_afresh()

    def start_afresh(self) -> None:
        """Also after a fork, since the threads and the processes belong to the parent."""
        self.lock = threading.RLock()
        self._waiting: dict[bool, deque[weakref.ref[MachineCode]]] = {}  # for each thread that is running
        self._children: set[subprocess.Popen[bytes]] = set()

    def submit(self, code: MachineCode, is_slow: bool) -> None:
        with self.lock, suppress(RuntimeError):  # no more threads can be started
            if is_slow not in self._waiting:
                threading.Thread(target=self._work, args=(is_slow,), name="lisco-machine-code", daemon=True).start()
            self._waiting.setdefault(is_slow, deque()).append(weakref.ref(code))

    def _work(self, is_slow: bool) -> None:
        while True:
            with self.lock:
                if self.is_closed or not self._waiting[is_slow]:
                    del self._waiting[is_slow]
                    return
                reference = self._waiting[is_slow].popleft()
            time.sleep(_look_in_cache(reference))
            if code := reference():
                code._make()
            del code

    def generate(self, tasks: bytes) -> bytes:
        """The child ends when its input does, so that stays open until the code is here."""
        with tempfile.TemporaryFile() as complaints:
            with self.lock:
                if self.is_closed or not sys.executable or getattr(sys, "frozen", False):
                    raise RuntimeError("there is no Python to generate it with")
                command = [sys.executable, "-P", str(Path(__file__).with_name("child.py"))]
                child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=complaints)
                self._children.add(child)
            assert child.stdin and child.stdout
            code = b""
            with suppress(BrokenPipeError), child:
                child.stdin.write(tasks)
                child.stdin.flush()
                code = child.stdout.read()
                child.wait()
            with self.lock:
                self._children.discard(child)
            if child.returncode or not code:
                complaints.seek(0)
                complaint = complaints.read().decode(errors="replace")[-300:]
                raise RuntimeError(f"the generator ended with {child.returncode} {complaint}")
        return code

    def close(self) -> None:
        """Leave no process behind, and no thread inside LLVM while Python shuts down."""
        with self.lock:
            self.is_closed = True
            for child in self._children:
                child.kill()


def _look_in_cache(reference: "weakref.ref[MachineCode]") -> float:
    """Returns how long to wait before generating."""
    if code := reference():
        code._make(generate=False)
    return max(code._due - time.monotonic(), 0) if code and code._tasks else 0


_background = _Background()
atexit.register(_background.close)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(  # not while a thread is inside LLVM, whose lock the child would never get
        before=lambda: _background.lock.acquire(),
        after_in_parent=lambda: _background.lock.release(),
        after_in_child=lambda: _background.start_afresh(),
    )
