"""Transactions whose logic runs in the client, from `begin` to `commit`."""

from contextlib import suppress
from dataclasses import replace
from typing import Self, TypeVar

from ._calls import AsyncCalls
from ._encoding import escape
from ._errors import Error
from ._ops import Ops, request_body
from ._replies import Commit, Results, read_commit, read_nothing, read_results
from ._scan import Item, Range, read_items
from ._session import Effect, Request, Session

T = TypeVar("T")

_ROLLBACK_TIMEOUT = 2.0


class AsyncTransaction(AsyncCalls):
    """An open transaction, from `begin` or `transact`. Calls made at the same time take turns.

    A `with` block commits it, or rolls it back after an exception. Once a call has failed in the
    server or the network, every later one and the commit raise the same error; `Ops.try_` is the
    way to survive an error.
    """

    def __init__(self, session: Session, id: str) -> None:
        self._session = session
        self._path = f"/v1/txn/{escape(id)}"
        self._turn = session.network.lock()
        self._failure: Error | None = None
        self._has_ended = False

    async def run(self, ops: Ops) -> Results:
        """Runs `ops` in one request. A fork made here may be joined in a later one."""
        body = request_body(ops, {})
        request = Request("POST", f"{self._path}/ops", Effect.BUFFERED, read_results, body)
        async with self._turn:
            return await self._send(request)

    async def commit(self) -> Commit:
        """Commits, or fails with `conflict` if another transaction changed what this one read."""
        request = Request("POST", f"{self._path}/commit", Effect.COMMIT, read_commit)
        async with self._turn:
            commit = await self._send(request)
            self._has_ended = True
            return commit

    async def rollback(self) -> None:
        """Undoes the transaction, unless it has ended. This never fails."""
        if self._has_ended:
            return
        self._has_ended = True
        # Only a courtesy: nothing can commit it now, and the server expires what is left idle.
        timeout = min(self._session.timeout, _ROLLBACK_TIMEOUT)
        session = replace(self._session, timeout=timeout, reconnect_time=0)
        request = Request("POST", f"{self._path}/rollback", Effect.REPEATABLE, read_nothing)
        with suppress(Error):
            await session.send(request)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None and not self._has_ended:
                await self.commit()
        finally:
            await self.rollback()

    async def _send(self, request: Request[T]) -> T:
        if self._failure is not None:
            raise self._failure
        if self._has_ended:
            raise Error("closed", "the transaction has ended; begin a new one")
        try:
            return await self._session.send(request)
        except Error as error:
            self._failure = error
            raise
        except BaseException:
            # Nobody knows whether the request ran, so nothing may follow it.
            self._failure = Error("closed", "a call of this transaction was interrupted")
            raise

    async def _page(self, keys: Range, size: int) -> tuple[list[Item], str | None]:
        # The operation does not say where the next page starts, so one more item is read.
        scan = Ops().scan(
            keys.prefix,
            start=keys.start,
            end=keys.end,
            limit=size + 1,
            reverse=keys.reverse,
            fields=keys.fields,
            keys_only=keys.keys_only,
        )
        items = read_items(await self._run_one(scan))
        if len(items) <= size:
            return items, None
        following, _ = items.pop()
        return items, items[-1][0] if keys.reverse else following
