"""Threads for the work that must stay off the event loop, with a bound on how much may wait."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from app.errors import BusyError

T = TypeVar("T")


class Pool:
    """Use it from the event loop only: that is what keeps the count exact without a lock."""

    def __init__(self, name: str, threads: int, max_waiting: int) -> None:
        self._name = name
        self._executor = ThreadPoolExecutor(threads, thread_name_prefix=name)
        self._capacity = threads + max_waiting
        self._pending = 0

    async def run(self, work: Callable[..., T], *arguments: Any) -> T:
        """Run new work, or refuse it at once when the queue is full."""
        if self._pending >= self._capacity:
            raise BusyError(f"{self._pending} {self._name} are running or waiting. Try again shortly.")
        return await self.resume(work, *arguments)

    async def resume(self, work: Callable[..., T], *arguments: Any) -> T:
        """Queue the next part of work that `run` has accepted."""
        self._pending += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._executor, work, *arguments)
        finally:
            self._pending -= 1

    def close(self) -> None:
        self._executor.shutdown(wait=False, cancel_futures=True)
