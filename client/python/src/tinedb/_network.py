"""All I/O and all waiting, once for asyncio and once for threads."""

import asyncio
import os
import ssl
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager, aclosing, closing, contextmanager
from typing import Generic, Self, TypeVar

import httpx

from ._errors import Error

_CONNECT_TIMEOUT = 5.0
_LONGEST_SOCKET_TIMEOUT = (2**31 - 1) / 1000
_MAX_ASYNC_CONNECTIONS = 100

_Connection = TypeVar("_Connection", httpx.HTTPTransport, httpx.AsyncHTTPTransport)


class NoReply(Exception):
    """An exchange failed. `was_sent` is false only if the server cannot have got the request."""

    def __init__(self, code: str, message: str, *, was_sent: bool) -> None:
        self.error = Error(code, message)
        self.was_sent = was_sent


class Network(ABC):
    @abstractmethod
    def __init__(self, tls: ssl.SSLContext) -> None: ...

    @abstractmethod
    async def exchange(self, request: httpx.Request, deadline: float) -> httpx.Response:
        """Sends `request` at most once, and reads the whole reply or raises `NoReply`."""

    @abstractmethod
    async def sleep(self, seconds: float) -> None: ...

    @abstractmethod
    def lock(self) -> AbstractAsyncContextManager[None]: ...

    @abstractmethod
    async def close(self) -> None: ...


class AsyncNetwork(Network):
    def __init__(self, tls: ssl.SSLContext) -> None:
        self._pool = _Pool(httpx.AsyncHTTPTransport, tls)
        self._slots = asyncio.Semaphore(_MAX_ASYNC_CONNECTIONS)

    async def exchange(self, request: httpx.Request, deadline: float) -> httpx.Response:
        try:
            async with asyncio.timeout(deadline - time.monotonic()):
                await self._slots.acquire()
        except TimeoutError:
            raise NoReply("timeout", "no connection became free in time", was_sent=False) from None
        try:
            with self._pool.borrow() as connection, _Reading(request, deadline) as reading:
                async with aclosing(await connection.handle_async_request(request)) as response:
                    async for chunk in response.aiter_raw():
                        reading.add(chunk)
                return reading.whole(response)
        finally:
            self._slots.release()
            if self._pool.is_closed:
                await self.close()

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    def lock(self) -> AbstractAsyncContextManager[None]:
        return asyncio.Lock()

    async def close(self) -> None:
        for connection in self._pool.close():
            await connection.aclose()


class BlockingNetwork(Network):
    """Its coroutines block the thread and never suspend, so they need no event loop."""

    def __init__(self, tls: ssl.SSLContext) -> None:
        self._pool = _Pool(httpx.HTTPTransport, tls)

    async def exchange(self, request: httpx.Request, deadline: float) -> httpx.Response:
        try:
            with self._pool.borrow() as connection, _Reading(request, deadline) as reading:
                with closing(connection.handle_request(request)) as response:
                    for chunk in response.iter_raw():
                        reading.add(chunk)
                return reading.whole(response)
        finally:
            if self._pool.is_closed:
                await self.close()

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)  # noqa: ASYNC251

    def lock(self) -> AbstractAsyncContextManager[None]:
        return _ThreadLock()

    async def close(self) -> None:
        for connection in self._pool.close():
            connection.close()


class _ThreadLock:
    def __init__(self) -> None:
        self._lock = threading.Lock()

    async def __aenter__(self) -> None:
        self._lock.acquire()

    async def __aexit__(self, *_: object) -> None:
        self._lock.release()


class _Pool(Generic[_Connection]):
    """Idle connections, each an httpx transport that serves one request at a time.

    A shared transport would be a pool too, but its work for each request grows with the square of
    its connections, and it hands a parent's sockets to a forked child.
    """

    def __init__(self, kind: type[_Connection], tls: ssl.SSLContext) -> None:
        self.is_closed = False
        self._kind: type[_Connection] = kind
        self._tls = tls
        self._idle_by_process: dict[int, list[_Connection]] = {}

    @contextmanager
    def borrow(self) -> Iterator[_Connection]:
        if self.is_closed:
            raise NoReply("closed", "the client is closed", was_sent=False)
        connection = self._take() or self._kind(verify=self._tls)
        try:
            yield connection
        finally:
            self._idle().append(connection)

    def close(self) -> Iterator[_Connection]:
        self.is_closed = True
        while connection := self._take():
            yield connection

    def _idle(self) -> list[_Connection]:
        return self._idle_by_process.setdefault(os.getpid(), [])

    def _take(self) -> _Connection | None:
        try:
            return self._idle().pop()
        except IndexError:
            return None


class _Reading:
    """Holds one exchange to its deadline, collects its reply, and names its failure."""

    def __init__(self, request: httpx.Request, deadline: float) -> None:
        self._address = request.url.netloc.decode()
        self._deadline = deadline
        self._chunks: list[bytes] = []
        left = deadline - time.monotonic()
        if left <= 0:
            raise self._timeout(was_sent=False)
        limits = httpx.Timeout(
            left if left < _LONGEST_SOCKET_TIMEOUT else None, connect=min(left, _CONNECT_TIMEOUT)
        )
        request.extensions = {**request.extensions, "timeout": limits.as_dict()}

    def add(self, chunk: bytes) -> None:
        # httpx limits each read, so a reply that trickles in would never time out.
        if time.monotonic() > self._deadline:
            raise self._timeout(was_sent=True)
        self._chunks.append(chunk)

    def whole(self, response: httpx.Response) -> httpx.Response:
        whole = httpx.Response(response.status_code, content=b"".join(self._chunks))
        whole.headers = response.headers
        return whole

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        address = self._address
        if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
            if refusal := _tls_refusal(error):
                raise NoReply("tls", f"cannot use TLS with {address}: {refusal}", was_sent=False)
            message = f"cannot connect to {address}: {str(error) or type(error).__name__}"
            raise NoReply("unreachable", message, was_sent=False)
        if isinstance(error, httpx.TimeoutException):
            raise self._timeout(was_sent=True)
        if isinstance(error, httpx.TransportError | ssl.SSLError):
            message = f"the connection to {address} broke: {str(error) or type(error).__name__}"
            raise NoReply("disconnected", message, was_sent=True)

    def _timeout(self, *, was_sent: bool) -> NoReply:
        return NoReply("timeout", f"no reply came from {self._address} in time", was_sent=was_sent)


def _tls_refusal(error: BaseException | None) -> ssl.SSLError | None:
    """The TLS failure behind `error`, unless the connection merely broke in the handshake."""
    while error is not None and not isinstance(error, ssl.SSLError):
        error = error.__cause__ or error.__context__
    return error if error is not None and error.errno == ssl.SSL_ERROR_SSL else None
