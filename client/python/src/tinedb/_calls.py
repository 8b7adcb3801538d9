"""The calls that a client and an open transaction share."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator
from typing import Any

from ._ops import Ops
from ._replies import Results
from ._scan import Item, Range, Scanner


class AsyncCalls(ABC):
    @abstractmethod
    async def run(self, ops: Ops) -> Results: ...

    @abstractmethod
    async def _page(self, keys: Range, size: int) -> tuple[list[Item], str | None]: ...

    async def get(self, key: str) -> Any:
        """The value of `key`, or None if it is absent."""
        return await self._run_one(Ops().get(key))

    async def put(self, key: str, value: object) -> None:
        """Stores `value`, which is any JSON value but None, under `key`."""
        await self._run_one(Ops().put(key, value))

    async def delete(self, key: str) -> None:
        """Removes `key`, if it is there."""
        await self._run_one(Ops().delete(key))

    async def add(self, key: str, by: int) -> int:
        """Adds to the integer under `key`, which counts as 0 if absent, and returns the sum."""
        total: int = await self._run_one(Ops().add(key, by))
        return total

    async def call(self, function: str, *args: object) -> Any:
        """Runs the stored `function`, named `module.name`, and returns its result."""
        return await self._run_one(Ops().call(function, *args))

    async def eval(self, source: str, *args: object) -> Any:
        """Runs `main` of the Luau module `source`, which is not stored, and returns its result."""
        return await self._run_one(Ops().eval(source, *args))

    def scan(
        self,
        prefix: str | None = None,
        *,
        start: str | None = None,
        end: str | None = None,
        limit: int | None = None,
        reverse: bool = False,
        page_size: int = 1000,
    ) -> AsyncIterator[tuple[str, Any]]:
        """Iterates over `key, value` from `start` on and below `end`, fetching a page at a time.

        A transaction reads one snapshot throughout. A client reads each page from a new one.
        """
        return Scanner(self._page, Range(prefix, start, end, reverse), limit, page_size)

    async def _run_one(self, op: Ops) -> Any:
        return (await self.run(op)).results[0]
