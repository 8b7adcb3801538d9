"""All I/O and all waiting, once for asyncio and once for threads."""

import asyncio
import os
import ssl
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Iterator
from contextlib import AbstractAsyncContextManager, aclosing, closing, contextmanager, suppress
from typing import Generic, Self, TypeVar

import httpx

from ._errors import Error

_CONNECT_TIMEOUT = 5.0
_LONGEST_SOCKET_TIMEOUT = (2**31 - 1) / 1000
_MAX_ASYNC_CONNECTIONS = 100
# The server sends something on a stream every five seconds.
_LONGEST_SILENCE = 20.0
_BROKEN = (httpx.TransportError, httpx.StreamError, OSError)

STREAM = "tinedb.stream"
"""The extension of a reply from `open_stream` that holds its `Stream`."""

_Connection = TypeVar("_Connection", httpx.HTTPTransport, httpx.AsyncHTTPTransport)


class NoReply(Exception):
    """An exchange failed. `was_sent` is false only if the server cannot have got the request."""

    def __init__(self, code: str, message: str, *, was_sent: bool) -> None:
        self.error = Error(code, message)
        self.was_sent = was_sent


class Stream(ABC):
    """The endless body of a reply, on a connection of its own."""

    @abstractmethod
    async def read(self) -> bytes:
        """Some more bytes, or none once the connection has ended or fallen silent."""

    @abstractmethod
    async def close(self) -> None: ...

    @abstractmethod
    def abandon(self) -> None:
        """Closes it soon, for a caller that cannot wait."""


class Network(ABC):
    @abstractmethod
    def __init__(self, tls: ssl.SSLContext) -> None: ...

    @abstractmethod
    async def exchange(self, request: httpx.Request, deadline: float) -> httpx.Response:
        """Sends `request` at most once, and reads the whole reply or raises `NoReply`."""

    @abstractmethod
    async def open_stream(self, request: httpx.Request, deadline: float) -> httpx.Response:
        """As `exchange`, but a reply of events has a `STREAM` in place of its body."""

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
        self._streams: set[Stream] = set()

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

    async def open_stream(self, request: httpx.Request, deadline: float) -> httpx.Response:
        connection = self._pool.connect()
        with _Reading(request, deadline, _LONGEST_SILENCE) as reading:
            response = await connection.handle_async_request(request)
            if _has_events(response):
                return _streaming(_AsyncStream(connection, response.aiter_raw(), self._streams))
            async with aclosing(connection):
                async for chunk in response.aiter_raw():
                    reading.add(chunk)
            return reading.whole(response)

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    def lock(self) -> AbstractAsyncContextManager[None]:
        return asyncio.Lock()

    async def close(self) -> None:
        for connection in self._pool.close():
            await connection.aclose()
        for stream in list(self._streams):
            await stream.close()


class _AsyncStream(Stream):
    def __init__(
        self, connection: httpx.AsyncHTTPTransport, chunks: AsyncIterator[bytes], all_: set[Stream]
    ) -> None:
        self._connection, self._chunks, self._all = connection, chunks, all_
        self._loop = asyncio.get_running_loop()
        all_.add(self)

    async def read(self) -> bytes:
        with suppress(*_BROKEN):
            return await anext(self._chunks, b"")
        return b""

    async def close(self) -> None:
        await self._connection.aclose()
        self._all.discard(self)

    def abandon(self) -> None:
        def start_closing() -> None:
            self._closing = self._loop.create_task(self.close())

        if self in self._all and not self._loop.is_closed():
            self._loop.call_soon_threadsafe(start_closing)


class BlockingNetwork(Network):
    """Its coroutines block the thread and never suspend, so they need no event loop."""

    def __init__(self, tls: ssl.SSLContext) -> None:
        self._pool = _Pool(httpx.HTTPTransport, tls)
        self._streams: set[Stream] = set()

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

    async def open_stream(self, request: httpx.Request, deadline: float) -> httpx.Response:
        connection = self._pool.connect()
        with _Reading(request, deadline, _LONGEST_SILENCE) as reading:
            response = connection.handle_request(request)
            if _has_events(response):
                return _streaming(_BlockingStream(connection, response.iter_raw(), self._streams))
            with closing(connection):
                for chunk in response.iter_raw():
                    reading.add(chunk)
            return reading.whole(response)

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)  # noqa: ASYNC251

    def lock(self) -> AbstractAsyncContextManager[None]:
        return _ThreadLock()

    async def close(self) -> None:
        for connection in self._pool.close():
            connection.close()
        for stream in list(self._streams):
            await stream.close()


class _BlockingStream(Stream):
    def __init__(
        self, connection: httpx.HTTPTransport, chunks: Iterator[bytes], all_: set[Stream]
    ) -> None:
        self._connection, self._chunks, self._all = connection, chunks, all_
        all_.add(self)

    async def read(self) -> bytes:
        with suppress(*_BROKEN):
            return next(self._chunks, b"")
        return b""

    async def close(self) -> None:
        self.abandon()

    def abandon(self) -> None:
        self._connection.close()
        self._all.discard(self)


def _has_events(response: httpx.Response) -> bool:
    media_type: str = response.headers.get("Content-Type", "")
    return response.is_success and media_type.startswith("text/event-stream")


def _streaming(stream: Stream) -> httpx.Response:
    return httpx.Response(httpx.codes.OK, extensions={STREAM: stream})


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

    def connect(self) -> _Connection:
        """A connection that is the caller's to close."""
        if self.is_closed:
            raise NoReply("closed", "the client is closed", was_sent=False)
        return self._take() or self._kind(verify=self._tls)

    @contextmanager
    def borrow(self) -> Iterator[_Connection]:
        connection = self.connect()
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

    def __init__(self, request: httpx.Request, deadline: float, silence: float = 0) -> None:
        self._address = request.url.netloc.decode()
        self._deadline = deadline
        self._chunks: list[bytes] = []
        left = deadline - time.monotonic()
        if left <= 0:
            raise self._timeout(was_sent=False)
        limits = httpx.Timeout(
            left if left < _LONGEST_SOCKET_TIMEOUT else None, connect=min(left, _CONNECT_TIMEOUT)
        )
        limits.read = silence or limits.read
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
