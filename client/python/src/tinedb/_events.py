"""Server-Sent Events from the server, on a connection that is opened again when it breaks."""

import json
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import httpx

from ._encoding import escape
from ._errors import Error
from ._network import STREAM, Stream
from ._session import Effect, Request, Session, backoff

# A connection that lasted this many seconds was a recovery, so the next one needs no pause.
_RECOVERY_TIME = 1.0


@dataclass(frozen=True)
class Event:
    name: str
    cursor: str | None
    data: Any


BREAK = Event("break", None, None)
"""The connection broke. A watch goes on after its last cursor, or else starts again."""


class Events:
    """The events of one watch or live procedure. They are read only as they are asked for."""

    def __init__(self, session: Session, path: str, query: Mapping[str, str | None]) -> None:
        self._stream: Stream | None = None
        self.is_closed = False
        self._session = session
        given = (f"{name}={escape(value)}" for name, value in query.items() if value is not None)
        self._target = f"{path}?{'&'.join(given)}"
        self._headers: dict[str, str] = {}
        self._parser = _Parser()
        self._pauses = backoff()
        self._opened_at = 0.0

    async def open(self) -> Stream:
        if self._stream is None:
            if time.monotonic() - self._opened_at > _RECOVERY_TIME:
                self._pauses = backoff()
            await self._session.network.sleep(next(self._pauses))
            request = Request(
                "GET", self._target, Effect.REPEATABLE, _read, b"", self._headers, is_stream=True
            )
            self._stream = await self._session.send(request)
            self._parser, self._opened_at = _Parser(), time.monotonic()
        return self._stream

    async def next(self) -> Event:
        """Raises StopAsyncIteration once it is closed."""
        while not self.is_closed:
            stream = await self.open()
            if event := self._parser.take():
                # The token may only have other rights now, which a new connection finds out.
                code = event.data["error"]["code"] if event.name == "error" else None
                if code == "unauthorized":
                    continue
                # Its node has lost the majority. Another node can go on from the same cursor.
                if code == "no_leader":
                    await self._disconnect()
                    return BREAK
                if event.cursor is not None:
                    self._headers = {"Last-Event-ID": event.cursor}
                return event
            if chunk := await stream.read():
                self._parser.add(chunk)
            else:
                await self._disconnect()
                return BREAK
        await self._disconnect()
        raise StopAsyncIteration

    async def close(self) -> None:
        self.is_closed = True
        await self._disconnect()

    async def _disconnect(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            await stream.close()

    def __del__(self) -> None:
        if self._stream is not None:
            self._stream.abandon()


def _read(response: httpx.Response) -> Stream:
    stream: Stream = response.extensions[STREAM]
    return stream


class _Parser:
    def __init__(self) -> None:
        self._unfinished = bytearray()
        self._blocks: deque[bytearray] = deque()

    def add(self, chunk: bytes) -> None:
        searched = max(len(self._unfinished) - 1, 0)
        self._unfinished += chunk
        if self._unfinished.find(b"\n\n", searched) >= 0:
            *blocks, self._unfinished = self._unfinished.split(b"\n\n")
            self._blocks.extend(blocks)

    def take(self) -> Event | None:
        while self._blocks:
            try:
                lines = self._blocks.popleft().decode().split("\n")
                fields = dict(line.split(": ", 1) for line in lines if not line.startswith(":"))
                if fields:
                    return Event(fields["event"], fields.get("id"), json.loads(fields["data"]))
            except (ValueError, LookupError) as error:
                raise Error("protocol", f"an event is not tinedb's: {error!r}") from None
        return None
