"""The solvers that an API process holds in memory, kept in step with the registry."""

import contextlib
import itertools
import logging
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass

from lisco_core.errors import LiscoError, UnavailableError
from lisco_core.registry.faults import DamagedError, StorageError
from lisco_core.registry.footprint import footprint
from lisco_core.registry.records import DEFAULT_ALIAS, VersionKey
from lisco_core.registry.store import Index, Registry, Selector
from lisco_core.solving import Solver

log = logging.getLogger(__name__)

_PRELOADING_S = 30.0  # before the start, after which polling loads the rest


@dataclass(slots=True)
class _Entry:
    key: VersionKey
    solver: Solver
    last_used: int
    bytes: int


class SolverCache:
    """Solvers that take ``max_bytes`` at most, or one that takes more. The least recently used one goes first.

    Lookups read one dictionary, which is replaced and never changed, so they take no lock. When an alias
    moves, it keeps leading to its old solver until the new one is built.
    """

    def __init__(self, registry: Registry, size: int | None = None, max_bytes: float = math.inf) -> None:
        self.outage: UnavailableError | None = None  # why the last poll failed
        self.bytes = 0
        self.on_evict: Callable[[], None] = lambda: None
        self._registry = registry
        self._size = size or math.inf
        self._max_bytes = max_bytes
        self._clock = itertools.count()
        self._routes: dict[Selector, _Entry] = {}
        self._polling = threading.Lock()  # held across a query, so that an older index never follows a newer
        self._lock = threading.Lock()  # guards the rest, and is never held across a query or a build
        self._index = Index("", {})
        self._entries: dict[VersionKey, _Entry] = {}
        self._building: dict[VersionKey, Future[Solver]] = {}
        self._broken: dict[VersionKey, str | None] = {}  # with the message, if the cause is damage
        self._sizes: dict[VersionKey, int] = {}  # of every version that was built, so that none is preloaded in vain

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def damage(self) -> DamagedError | None:
        """Of a version that could not be loaded, and that is still there."""
        return next((DamagedError(message) for message in list(self._broken.values()) if message), None)

    def get(self, name: str, version: int | None = None, alias: str | None = None) -> Solver | None:
        """The solver if it is in memory. Never waits, so an event loop may call it."""
        if version is None:
            entry = self._routes.get((name, DEFAULT_ALIAS if alias is None else alias))
        else:
            entry = self._routes.get((name, version)) if alias is None else None
        if entry is None:
            return None
        entry.last_used = next(self._clock)
        return entry.solver

    def load(self, name: str, version: int | None = None, alias: str | None = None) -> Solver:
        """The solver, read from the database and built if need be."""
        if (solver := self.get(name, version, alias)) is not None:
            return solver
        if isinstance(outage := self.outage, StorageError):
            raise type(outage)(f"That version is not in memory. {outage.message}")
        if outage is not None:
            raise UnavailableError("That version is not in memory, and the database is not answering.")
        found = self._registry.version(name, version, alias)
        self._read_index()
        solver = self._build(VersionKey(found.name, found.version, found.checksum)).result()
        self.get(name, found.version)  # counts as a use, even if it was being preloaded
        return solver

    def poll(self) -> None:
        """Notice other processes' changes, and start building what they call for."""
        self._read_index()
        for key in self._awaited():
            self._build(key)
        if not self._building and (unasked := self._worth_preloading()):
            self._build(unasked, is_wanted=False)

    def refresh(self, built: Solver | None = None) -> None:
        """Return once lookups follow the database as it is now. If it is down, ``poll`` catches up later.

        ``built`` is the solver of a version that was just stored, which spares building it again.
        """
        with contextlib.suppress(UnavailableError):
            self._read_index()
            size = 0 if built is None else footprint(built)
            with self._lock:
                if built is not None and (key := self._index.targets.get((built.name, built.version or 0))):
                    self._admit(key, built, size)
            for build in [self._build(key) for key in self._awaited()]:
                build.exception()

    def preload(self) -> None:
        """Build the problems' default versions, as many as fit."""
        self._read_index()
        deadline = time.monotonic() + _PRELOADING_S
        while time.monotonic() < deadline and (key := self._worth_preloading()):
            if self._build(key, is_wanted=False).exception() and key not in self._broken:
                return  # the database is down

    def _read_index(self) -> None:
        with self._polling:
            try:
                index = self._registry.index(self._index)
            except UnavailableError as error:
                self.outage = type(error)(error.message)
                raise
            self.outage = None
            if index is not self._index:
                with self._lock:
                    self._index = index
                    self._reroute()

    def _awaited(self) -> list[VersionKey]:
        """The new targets of aliases that still lead to their old solver."""
        with self._lock:
            targets = self._index.targets
            return [targets[s] for s, entry in self._routes.items() if entry.key != targets[s]]

    def _worth_preloading(self) -> VersionKey | None:
        """A default version that is not in memory, and that is not known to be too large for the room left."""
        with self._lock:
            room = self._max_bytes - self.bytes
            if len(self._entries) + len(self._building) >= self._size or room < self._max_bytes / 4:
                return None
            defaults = (key for (_, which), key in self._index.targets.items() if which == DEFAULT_ALIAS)
            missing = (key for key in defaults if key not in self._entries and key not in self._broken)
            return next((key for key in missing if self._sizes.get(key, 0) <= room), None)

    def _build(self, key: VersionKey, is_wanted: bool = True) -> Future[Solver]:
        """The version's solver, now or later. All who ask meanwhile share one build."""
        with self._lock:
            if key in self._building:
                return self._building[key]
            build = Future[Solver]()
            if key in self._entries:
                build.set_result(self._entries[key].solver)
            else:
                self._building[key] = build
                threading.Thread(target=self._run_build, args=(key, build, is_wanted), daemon=True).start()
            return build

    def _run_build(self, key: VersionKey, build: Future[Solver], is_wanted: bool) -> None:
        fields = {"problem": key.name, "version": key.version}
        try:
            solver = self._registry.solver(key.name, key.version)
            size = footprint(solver)
        except Exception as error:
            with self._lock:
                del self._building[key]
                if isinstance(error, DamagedError) or not isinstance(error, UnavailableError):
                    self._broken[key] = error.message if isinstance(error, DamagedError) else None
                    self._reroute()
            unexpected = not isinstance(error, LiscoError)
            log.warning("Cannot load a version", extra={**fields, "cause": str(error)}, exc_info=unexpected)
            build.set_exception(error)
            return
        with self._lock:
            del self._building[key]
            self._admit(key, solver, size, is_wanted)
        log.info("Loaded a version", extra=fields)
        build.set_result(solver)

    def _admit(self, key: VersionKey, solver: Solver, size: int, is_wanted: bool = True) -> None:
        """One that nobody has asked for is the first to go, so that it displaces none in use."""
        self._broken = {other: message for other, message in self._broken.items() if other.checksum != key.checksum}
        self._sizes[key] = size
        self._entries[key] = _Entry(key, solver, next(self._clock) if is_wanted else -1, size)
        self._reroute()

    def _reroute(self) -> None:
        """Drop what was deleted or does not fit, and publish where each selector leads."""
        existing = set(self._index.targets.values())
        kept = sorted((e for e in self._entries.values() if e.key in existing), key=lambda e: -e.last_used)
        total = sum(entry.bytes for entry in kept)
        while len(kept) > 1 and (total > self._max_bytes or len(kept) > self._size):
            total -= kept.pop().bytes
            self.on_evict()
        self._entries, self.bytes = {entry.key: entry for entry in kept}, total
        self._broken = {key: message for key, message in self._broken.items() if key in existing}
        self._sizes = {key: size for key, size in self._sizes.items() if key in existing}
        routes = {}
        for selector, key in self._index.targets.items():
            before = self._routes.get(selector)
            if key in self._entries:
                routes[selector] = self._entries[key]
            elif before is not None and before.key in self._entries and key not in self._broken:
                routes[selector] = before
        self._routes = routes
