"""Gets a problem its machine code while the problem is already being solved.

Kernels call each routine through an address in an array. Storing a new address is atomic, and the old code stays,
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
import threading
import time
import weakref
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lisco_core.solving import code_cache
from lisco_core.solving.kernels.ldl import Pattern
from lisco_core.solving.kernels.tape import Integers, Tape
from lisco_core.solving.machine.interpreter import CACHE_FOLDER, generator_key
from lisco_core.solving.machine.llvm import load, native_width
from lisco_core.solving.machine.opcodes import Op, Step

_PATIENCE = 0.5  # seconds; a problem that is dropped sooner is not worth a process
# Past these sizes straight code takes too long to make, and longer to fetch than loops take to run.
_MOST_INSTRUCTIONS = 250_000
_MOST_TERMS = 20_000
_MOST_FACTOR_ENTRIES = 30_000
_MOST_FACTOR_PRODUCTS = 100_000
_LONG_COLUMN = 24  # entries, from which the factorisation's vector loops beat straight scalar code


class _Order(NamedTuple):
    routine: str  # a function of ``routines``
    arguments: tuple[Any, ...]
    array: "weakref.ref[Integers]"  # where its address goes
    places: Any


class MachineCode:
    """The code for a tape, and for a factorisation if one is given. It lives as long as they do."""

    def __init__(self, tape: Tape, pattern: Pattern | None = None) -> None:
        self.is_ready, self._orders = False, _tape_orders(tape) + (_factor_orders(pattern) if pattern else [])
        self._due, self._turn = time.monotonic() + _PATIENCE, threading.Lock()
        if os.environ.get("LISCO_MACHINE_CODE", "").lower() in ("0", "false", "no", "off"):
            self._orders = []
        elif self._orders:
            _background.submit(self)
        else:
            self.is_ready = True

    def wait(self, seconds: float | None = None) -> bool:
        """Whether the code is in use, after waiting at most that long."""
        if self._orders and (seconds is None or seconds > 0):
            hurry = threading.Thread(target=self._make, daemon=True)  # so that it waits behind no other problem
            hurry.start()
            hurry.join(seconds)
        return self.is_ready

    def _make(self, generate: bool = True) -> None:
        with self._turn:
            if not self._orders:
                return
            orders = [(order.routine, order.arguments) for order in self._orders]
            name = _key(orders)
            try:
                code = code_cache.read(CACHE_FOLDER, name)
                if code is None and not generate:
                    return
                if code is None:
                    code = _background.generate(pickle.dumps(orders))
                    code_cache.write(CACHE_FOLDER, name, code)
                self._install(code)
            except (OSError, RuntimeError) as error:
                if not _background.is_closed:
                    logging.getLogger("lisco").warning("A problem runs slower, without its machine code: %s", error)
            self._orders = []

    def _install(self, code: bytes) -> None:
        with _background.lock:
            if _background.is_closed:
                return
            engine, addresses = load(code, [f"routine{k}" for k in range(len(self._orders))])
        for order, address in zip(self._orders, addresses, strict=True):
            if (array := order.array()) is not None and address:
                weakref.finalize(array, _release, engine).atexit = False
                array[order.places] = address
        self.is_ready = all(addresses)


def _release(engine: Any) -> None:
    """An engine frees its code when the last array that points into it has called this."""


def _key(orders: list[tuple[str, tuple[Any, ...]]]) -> str:
    digest, seen = hashlib.sha256(generator_key()), dict[int, bytes]()
    for routine, arguments in orders:
        digest.update(routine.encode())
        for argument in arguments:
            if id(argument) not in seen:
                seen[id(argument)] = hashlib.sha256(np.ascontiguousarray(argument).data).digest()
            digest.update(seen[id(argument)])
    return digest.hexdigest()[:32]


def _tape_orders(tape: Tape) -> list[_Order]:
    """Programs with a product gain little, and stay with the interpreter."""
    steps, orders, left = tape.steps[:, Step.IS_SUM :], [], _MOST_INSTRUCTIONS
    alike: dict[tuple[int, ...], list[int]] = {}
    for k in np.argsort(-tape.steps[:, Step.COUNT], kind="stable").tolist():
        alike.setdefault(tuple(steps[k].tolist()), []).append(k)
    for (is_sum, first, end, *_), rows in alike.items():
        step, where = np.r_[0, steps[rows[0]]], (weakref.ref(tape.steps), (rows, Step.CODE))
        if is_sum and end - first <= _MOST_TERMS:
            orders.append(_Order("sums", (step, tape.indices, tape.numbers), *where))
        elif not is_sum and end - first <= left and Op.PRODUCT not in tape.instructions[first:end, 0]:
            left -= end - first
            orders.append(_Order("program", (step, tape.instructions, tape.numbers, native_width()), *where))
    return orders


def _factor_orders(pattern: Pattern) -> list[_Order]:
    lengths, arguments = np.diff(pattern.column_start).astype(float), (pattern.column_start, pattern.row)
    products = lengths @ (lengths + 1) / 2
    if len(pattern.row) > _MOST_FACTOR_ENTRIES or lengths @ lengths > 2 * _LONG_COLUMN * len(pattern.row):
        return []
    orders = [_Order("substitution", arguments, weakref.ref(pattern.code), 1)]
    if products <= min(_MOST_FACTOR_PRODUCTS, _LONG_COLUMN * len(pattern.row) / 2):
        orders.append(_Order("factorisation", arguments, weakref.ref(pattern.code), 0))
    return orders


class _Background:
    """One thread, while there is work, that takes the problems in turn."""

    def __init__(self) -> None:
        self.lock, self.is_closed = threading.RLock(), False
        self._waiting: deque[weakref.ref[MachineCode]] = deque()
        self._children: set[subprocess.Popen[bytes]] = set()
        self._is_working = False

    def submit(self, code: MachineCode) -> None:
        with self.lock:
            self._waiting.append(weakref.ref(code))
            if not self._is_working:
                with suppress(RuntimeError):  # no more threads can be started
                    threading.Thread(target=self._work, name="lisco-machine-code", daemon=True).start()
                    self._is_working = True

    def _work(self) -> None:
        while True:
            with self.lock:
                self._is_working = bool(self._waiting) and not self.is_closed
                if not self._is_working:
                    return
                reference = self._waiting.popleft()
            time.sleep(_look_in_cache(reference))
            if code := reference():
                code._make()
            del code

    def generate(self, orders: bytes) -> bytes:
        with self.lock:
            if self.is_closed or not sys.executable or getattr(sys, "frozen", False):
                raise RuntimeError("there is no Python to generate it with")
            command = [sys.executable, "-P", str(Path(__file__).with_name("generate.py"))]
            child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
            self._children.add(child)
        code, complaint = child.communicate(pickle.dumps((sys.path, orders)))
        with self.lock:
            self._children.discard(child)
        if child.returncode or not code:
            raise RuntimeError(
                f"the generator ended with {child.returncode} {complaint.decode(errors='replace')[-300:]}"
            )
        return code

    def close(self) -> None:
        """Leave no process behind, and no thread inside LLVM while Python shuts down."""
        with self.lock:
            self.is_closed = True
            for child in self._children:
                child.kill()

    def after_fork(self) -> None:
        """The thread and the processes belong to the parent."""
        self.lock, self._children, self._is_working = threading.RLock(), set(), False


def _look_in_cache(reference: "weakref.ref[MachineCode]") -> float:
    """Returns how long to wait before generating."""
    if code := reference():
        code._make(generate=False)
    return max(code._due - time.monotonic(), 0) if code and code._orders else 0


_background = _Background()
atexit.register(_background.close)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_background.after_fork)
