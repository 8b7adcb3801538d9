"""The calls that a client and an open transaction share."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Iterable
from typing import Any

from ._encoding import member_names
from ._expiry import Ttl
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

    async def put(
        self,
        key: str,
        value: object,
        *,
        ttl: Ttl | None = None,
        expires_at_ms: int | None = None,
        keep_expiry: bool = False,
    ) -> None:
        """Stores `value`, which is any JSON value but None, under `key`.

        The key expires after `ttl` seconds or at the Unix time `expires_at_ms`, or with
        `keep_expiry` keeps its deadline. Without any of them it never expires.
        """
        put = Ops().put(key, value, ttl=ttl, expires_at_ms=expires_at_ms, keep_expiry=keep_expiry)
        await self._run_one(put)

    async def patch(self, key: str, patch: object) -> None:
        """Merges `patch` into the value of `key`. A member that is None removes that member."""
        await self._run_one(Ops().patch(key, patch))

    async def expire(
        self, key: str, ttl: Ttl | None = None, *, expires_at_ms: int | None = None
    ) -> bool:
        """Sets the deadline, or with neither argument removes it. Says whether `key` exists."""
        exists: bool = await self._run_one(Ops().expire(key, ttl, expires_at_ms=expires_at_ms))
        return exists

    async def expiry(self, key: str) -> int | None:
        """The deadline of `key` in Unix milliseconds, if the key is there and has one."""
        deadline: int | None = await self._run_one(Ops().expiry(key))
        return deadline

    async def count(
        self,
        prefix: str | None = None,
        *,
        start: str | None = None,
        end: str | None = None,
        limit: int | None = None,
    ) -> int:
        """How many keys a range holds, up to `limit`."""
        count: int = await self._run_one(Ops().count(prefix, start=start, end=end, limit=limit))
        return count

    async def delete_range(
        self,
        prefix: str | None = None,
        *,
        start: str | None = None,
        end: str | None = None,
        limit: int | None = None,
        reverse: bool = False,
    ) -> int:
        """Removes the keys of a range, which needs a bound, and returns how many there were."""
        delete = Ops().delete_range(prefix, start=start, end=end, limit=limit, reverse=reverse)
        count: int = await self._run_one(delete)
        return count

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
        fields: Iterable[str] | None = None,
        keys_only: bool = False,
        page_size: int = 1000,
    ) -> AsyncIterator[tuple[str, Any]]:
        """Iterates over `key, value` from `start` on and below `end`, fetching a page at a time.

        A transaction reads one snapshot throughout. A client reads each page from a new one.
        `fields` leaves only these members in each object. With `keys_only` each value is None.
        """
        keys = Range(prefix, start, end, reverse, member_names(fields), keys_only)
        return Scanner(self._page, keys, limit, page_size)

    async def _run_one(self, op: Ops) -> Any:
        return (await self.run(op)).results[0]
