"""The calls that need no open transaction."""

import copy
import os
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar

import httpx

from ._calls import AsyncCalls
from ._encoding import escape, header_word, to_json, to_utf8
from ._errors import Error
from ._events import Events
from ._expiry import Ttl, expiry_fields
from ._following import AsyncLive, AsyncWatcher
from ._network import AsyncNetwork, Network
from ._ops import Ops, Ordering, options, request_body
from ._replies import Committed, Module, read_committed, read_module, read_nothing
from ._scan import Item, Range, read_items
from ._session import Effect, Nodes, Request, Session, backoff
from ._transaction import AsyncTransaction

T = TypeVar("T")

DEFAULT_URL = "http://127.0.0.1:7070"
DEFAULT_TIMEOUT = 90.0
DEFAULT_RECONNECT_TIME = 10.0


class AsyncClient(AsyncCalls):
    """`Client` for asyncio, with the same settings. The tasks of one event loop may share it."""

    _network: ClassVar[type[Network]] = AsyncNetwork

    def __init__(
        self,
        url: str | Sequence[str] = DEFAULT_URL,
        token: str | None = None,
        *,
        ca_cert: str | os.PathLike[str] | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        reconnect_time: float = DEFAULT_RECONNECT_TIME,
        resend_writes: bool = True,
    ) -> None:
        nodes = Nodes(url, token, ca_cert)
        network = self._network(nodes.current.tls)
        self._session = Session(nodes, network, timeout, reconnect_time, resend_writes)

    def with_timeout(self, timeout: float) -> Self:
        """A client on the same connections whose calls have another time-out."""
        other = copy.copy(self)
        other._session = replace(self._session, timeout=timeout)
        return other

    async def close(self) -> None:
        """Closes the connections. Later calls fail with `closed`."""
        await self._session.network.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def run(
        self,
        ops: Ops,
        *,
        ordering: Ordering = "strong",
        read_only: bool = False,
        time_limit: float | None = None,
        dry_run: bool = False,
    ) -> Committed:
        """Runs `ops` as one transaction, which the server retries after a conflict.

        A `dry_run` commits nothing, and gives the `writes` that it would have made.
        """
        fields = options(ordering, read_only, time_limit)
        body = request_body(ops, {**fields, "dry_run": True} if dry_run else fields)
        may_write = ops._may_write and not (read_only or dry_run)
        effect = Effect.WRITE if may_write else Effect.REPEATABLE
        return await self._session.send(Request("POST", "/v1/txn", effect, read_committed, body))

    async def begin(
        self,
        *,
        ordering: Ordering = "strong",
        read_only: bool = False,
        time_limit: float | None = None,
    ) -> AsyncTransaction:
        """Opens a transaction, which is not retried."""

        def read(response: httpx.Response) -> AsyncTransaction:
            return AsyncTransaction(self._session, response.json()["id"])

        body = to_json(options(ordering, read_only, time_limit))
        request = Request("POST", "/v1/txn/begin", Effect.REPEATABLE, read, body)
        return await self._session.send(request)

    async def transact(
        self,
        body: Callable[[AsyncTransaction], Awaitable[T]],
        *,
        ordering: Ordering = "strong",
        read_only: bool = False,
        time_limit: float | None = None,
    ) -> T:
        """Awaits `body` in a transaction and commits, as `Client.transact` describes."""
        deadline = time.monotonic() + self._session.timeout
        pauses = backoff()
        while True:
            txn = await self.begin(ordering=ordering, read_only=read_only, time_limit=time_limit)
            try:
                async with txn:
                    return await body(txn)
            except Error as error:
                may_pass = error is txn._failure and error.code in ("conflict", "disconnected")
                if not may_pass or time.monotonic() >= deadline:
                    raise
            await self._session.network.sleep(next(pauses))

    async def get_with_etag(self, key: str) -> tuple[Any, str | None]:
        """The value of `key` and its ETag, or `None, None` if it is absent."""
        try:
            return await self._get(_key_path(key), lambda it: (it.json(), it.headers["ETag"]))
        except Error as error:
            if error.code != "not_found":
                raise
            return None, None

    async def put_if(
        self,
        key: str,
        value: object,
        etag: str | None,
        *,
        ttl: Ttl | None = None,
        expires_at_ms: int | None = None,
        keep_expiry: bool = False,
    ) -> None:
        """Stores `value` if `key` still has `etag`, or fails with `precondition_failed`.

        An `etag` of None asks for an absent key, and "*" for a present one. The key expires as
        after `put`.
        """
        expiry = expiry_fields(ttl, expires_at_ms, keep_expiry).items()
        query = "&".join(f"{name}={escape(to_json(it).decode())}" for name, it in expiry)
        target = _key_path(key) + (f"?{query}" if query else "")
        await self._write_if("PUT", target, to_json(value), etag)

    async def patch_if(self, key: str, patch: object, etag: str | None) -> None:
        """Merges `patch` into the value of `key` under the same condition as `put_if`."""
        await self._write_if("PATCH", _key_path(key), to_json(patch), etag)

    async def delete_if(self, key: str, etag: str | None) -> None:
        """Removes `key` under the same condition as `put_if`."""
        await self._write_if("DELETE", _key_path(key), b"", etag)

    async def load(self, name: str, source: str) -> Module:
        """Stores the Luau `source` as the module `name`, and gives its functions and warnings."""

        def read(response: httpx.Response) -> Module:
            return read_module(name, response.json())

        request = Request("PUT", _module_path(name), Effect.WRITE, read, to_utf8(source))
        return await self._session.send(request)

    async def get_module(self, name: str) -> str:
        """The source of the module `name`. A missing module is `not_found`."""
        return await self._get(_module_path(name), lambda it: it.content.decode())

    async def delete_module(self, name: str) -> None:
        """Removes the module `name`, if it is there."""
        await self._session.send(Request("DELETE", _module_path(name), Effect.WRITE, read_nothing))

    async def modules(self) -> list[Module]:
        """The stored modules."""

        def read(response: httpx.Response) -> list[Module]:
            return [read_module(it["name"], it) for it in response.json()["modules"]]

        return await self._get("/v1/modules", read)

    def watch(
        self,
        prefix: str | None = None,
        *,
        key: str | None = None,
        start: str | None = None,
        end: str | None = None,
        initial: bool = False,
        after: str | None = None,
    ) -> AsyncWatcher:
        """Iterates over the commits to `key` or to a range, and resumes after a broken connection.

        With `initial`, the first item is what the range holds, as if one commit had written it.
        With the cursor `after`, the watch begins just after the commit that had it.
        """
        query = {"key": key, "prefix": prefix, "start": start, "end": end, "after": after}
        query["initial"] = "true" if initial else None
        events = Events(self._session, "/v1/watch", query)
        return AsyncWatcher(events, initial=initial and after is None)

    def live(self, function: str, *args: object) -> AsyncLive:
        """Iterates over the results of the stored, read-only `function`, as they change."""
        query = {"function": function, "args": to_json(args).decode()}
        return AsyncLive(Events(self._session, "/v1/live", query))

    async def _get(self, target: str, read: Callable[[httpx.Response], T]) -> T:
        return await self._session.send(Request("GET", target, Effect.REPEATABLE, read))

    async def _write_if(self, method: str, target: str, body: bytes, etag: str | None) -> None:
        if etag is None:
            condition = {"If-None-Match": "*"}
        else:
            condition = {"If-Match": header_word(etag, "an ETag")}
        request = Request(method, target, Effect.WRITE, read_nothing, body, condition)
        await self._session.send(request)

    async def _page(self, keys: Range, size: int) -> tuple[list[Item], str | None]:
        def read(response: httpx.Response) -> tuple[list[Item], str | None]:
            page = response.json()
            return read_items(page["items"]), page["next"]

        bounds = {"prefix": keys.prefix, "start": keys.start, "end": keys.end}
        query = "".join(f"&{name}={escape(key)}" for name, key in bounds.items() if key is not None)
        if keys.fields is not None:
            query += f"&fields={escape(to_json(keys.fields).decode())}"
        if keys.keys_only:
            query += "&keys_only=true"
        reverse = "true" if keys.reverse else "false"
        return await self._get(f"/v1/kv?limit={size}&reverse={reverse}{query}", read)


def _key_path(key: str) -> str:
    return f"/v1/kv/{escape(key)}"


def _module_path(name: str) -> str:
    return f"/v1/modules/{escape(name)}"
