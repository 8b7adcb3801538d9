"""The blocking client: the async client's coroutines, on a network that never suspends them."""

import copy
import functools
import inspect
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from ._calls import AsyncCalls
from ._client import DEFAULT_RECONNECT_TIME, DEFAULT_TIMEOUT, DEFAULT_URL, AsyncClient
from ._following import AsyncFollower, AsyncLive, AsyncWatcher, Changes, Update
from ._network import BlockingNetwork
from ._ops import Ordering
from ._transaction import AsyncTransaction

P = ParamSpec("P")
T = TypeVar("T")


def _finish(call: Awaitable[T]) -> T:
    try:
        next(call.__await__())
    except StopIteration as end:
        result: T = end.value
        return result
    raise AssertionError("a call of the blocking client was suspended")


def _blocking(
    method: Callable[Concatenate[Any, P], Awaitable[T]],
) -> Callable[Concatenate[Any, P], T]:
    @functools.wraps(method)
    def call(self: "_Calls", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return _finish(method(self._inner, *args, **kwargs))

    return call


def _iterating(
    method: Callable[Concatenate[Any, P], AsyncIterator[T]],
) -> Callable[Concatenate[Any, P], Iterator[T]]:
    @functools.wraps(method)
    def call(self: "_Calls", /, *args: P.args, **kwargs: P.kwargs) -> Iterator[T]:
        return _Iterator(method(self._inner, *args, **kwargs))

    return call


class _Iterator(Iterator[T]):
    def __init__(self, inner: AsyncIterator[T]) -> None:
        self._inner = inner

    def __next__(self) -> T:
        try:
            return _finish(anext(self._inner))
        except StopAsyncIteration:
            raise StopIteration from None


class _Follower(_Iterator[T]):
    _inner: AsyncFollower[T]

    def __init__(self, inner: AsyncFollower[T]) -> None:
        super().__init__(_finish(inner))

    def close(self) -> None:
        """Ends it, and closes its connection."""
        _finish(self._inner.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Watcher(_Follower[Changes]):
    __doc__ = AsyncWatcher.__doc__

    _inner: AsyncWatcher

    @property
    def cursor(self) -> str | None:
        """A watch `after` this begins where this one is now."""
        return self._inner.cursor


class Live(_Follower[Update]):
    __doc__ = AsyncLive.__doc__


def _following(
    method: Callable[Concatenate[Any, P], AsyncFollower[Any]],
    kind: Callable[[AsyncFollower[Any]], T],
) -> Callable[Concatenate[Any, P], T]:
    @functools.wraps(method)
    def call(self: "_Calls", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return kind(method(self._inner, *args, **kwargs))

    return call


class _Calls:
    _inner: AsyncCalls

    get = _blocking(AsyncCalls.get)
    put = _blocking(AsyncCalls.put)
    delete = _blocking(AsyncCalls.delete)
    add = _blocking(AsyncCalls.add)
    call = _blocking(AsyncCalls.call)
    eval = _blocking(AsyncCalls.eval)
    patch = _blocking(AsyncCalls.patch)
    expire = _blocking(AsyncCalls.expire)
    expiry = _blocking(AsyncCalls.expiry)
    count = _blocking(AsyncCalls.count)
    delete_range = _blocking(AsyncCalls.delete_range)
    scan = _iterating(AsyncCalls.scan)


class Transaction(_Calls):
    __doc__ = AsyncTransaction.__doc__

    _inner: AsyncTransaction

    def __init__(self, inner: AsyncTransaction) -> None:
        self._inner = inner

    run = _blocking(AsyncTransaction.run)
    commit = _blocking(AsyncTransaction.commit)
    rollback = _blocking(AsyncTransaction.rollback)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        _finish(self._inner.__aexit__(kind))


class _Stopped(Exception):
    """Carries a caller's StopIteration through coroutines, which would make it a RuntimeError."""


class _NeverSuspendingClient(AsyncClient):
    _network = BlockingNetwork


class Client(_Calls):
    """A client of the server at `url`. It connects when a call needs it, and threads may share it.

    Args:
        url: One URL, or a list of those of a cluster's nodes, between which the client fails over.
        token: The bearer token, if the server requires one.
        ca_cert: A PEM file of the authorities to trust, instead of the system's.
        timeout: The seconds that one call may take, resends included.
        reconnect_time: The seconds for which a call tries again after a connection fails.
        resend_writes: Whether writes get an idempotency key, so that they can be sent again.
    """

    _inner: AsyncClient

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
        self._inner = _NeverSuspendingClient(
            url,
            token,
            ca_cert=ca_cert,
            timeout=timeout,
            reconnect_time=reconnect_time,
            resend_writes=resend_writes,
        )

    run = _blocking(AsyncClient.run)
    get_with_etag = _blocking(AsyncClient.get_with_etag)
    put_if = _blocking(AsyncClient.put_if)
    patch_if = _blocking(AsyncClient.patch_if)
    delete_if = _blocking(AsyncClient.delete_if)
    load = _blocking(AsyncClient.load)
    get_module = _blocking(AsyncClient.get_module)
    delete_module = _blocking(AsyncClient.delete_module)
    modules = _blocking(AsyncClient.modules)
    watch = _following(AsyncClient.watch, Watcher)
    live = _following(AsyncClient.live, Live)
    close = _blocking(AsyncClient.close)

    def begin(
        self,
        *,
        ordering: Ordering = "strong",
        read_only: bool = False,
        time_limit: float | None = None,
    ) -> Transaction:
        """Opens a transaction, which is not retried."""
        begun = self._inner.begin(ordering=ordering, read_only=read_only, time_limit=time_limit)
        return Transaction(_finish(begun))

    def transact(
        self,
        body: Callable[[Transaction], T],
        *,
        ordering: Ordering = "strong",
        read_only: bool = False,
        time_limit: float | None = None,
    ) -> T:
        """Calls `body` in a transaction, commits, and returns what `body` returned.

        An exception rolls the transaction back. After a conflict, or a broken connection that left
        nothing committed, `body` runs again, so it should have no other effects. No new attempt
        starts once the client's `timeout` has passed.
        """

        async def attempt(txn: AsyncTransaction) -> T:
            try:
                result = body(Transaction(txn))
            except StopIteration as stop:
                raise _Stopped(stop) from None
            if inspect.iscoroutine(result):
                result.close()
                raise TypeError("an async function needs AsyncClient.transact")
            return result

        attempts = self._inner.transact(
            attempt, ordering=ordering, read_only=read_only, time_limit=time_limit
        )
        try:
            return _finish(attempts)
        except _Stopped as stopped:
            raise stopped.args[0] from None

    def with_timeout(self, timeout: float) -> Self:
        """A client on the same connections whose calls have another time-out."""
        other = copy.copy(self)
        other._inner = self._inner.with_timeout(timeout)
        return other

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
