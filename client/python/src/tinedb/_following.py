"""Watches and live procedures, as iterators."""

from abc import abstractmethod
from collections.abc import AsyncIterator, Generator
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

from ._errors import Error
from ._events import BREAK, Events
from ._replies import Stats, error_of, stats_of

T = TypeVar("T")


@dataclass(frozen=True)
class Change:
    """What a commit did to one key. `value` is None for a delete."""

    key: str
    value: Any
    expired: bool = False


@dataclass(frozen=True)
class Changes:
    """What one commit did to a watch's keys. A watch `after=cursor` begins just after it."""

    version: int
    changes: list[Change]
    cursor: str


@dataclass(frozen=True)
class Update:
    """One result of a live procedure, or one failure, which has no version and no stats."""

    version: int | None
    stats: Stats | None
    error: Error | None = None
    _result: Any = field(default=None, repr=False)

    @property
    def result(self) -> Any:
        """What the procedure returned. If it failed, this raises `error`."""
        if self.error is not None:
            raise self.error
        return self._result


class AsyncFollower(AsyncIterator[T]):
    """It begins when it is awaited, entered with `async with`, or first asked for an item."""

    def __init__(self, events: Events) -> None:
        self._events = events

    @abstractmethod
    async def _begin(self) -> Self: ...

    async def close(self) -> None:
        """Ends it, and closes its connection."""
        await self._events.close()

    def __await__(self) -> Generator[Any, None, Self]:
        return self._begin().__await__()

    async def __aenter__(self) -> Self:
        return await self._begin()

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class AsyncWatcher(AsyncFollower[Changes]):
    """The commits to a key or a range: each one once, whole and in order."""

    def __init__(self, events: Events, *, initial: bool) -> None:
        super().__init__(events)
        self.cursor: str | None = None
        """A watch `after` this begins where this one is now."""
        self._wants_initial = initial
        self._initial: Changes | None = None
        self._parts: list[Change] = []
        self._is_ready = False

    async def _begin(self) -> Self:
        while not self._is_ready:
            await self._take_event()
        return self

    async def __anext__(self) -> Changes:
        await self._begin()
        commit, self._initial = self._initial, None
        while commit is None:
            commit = await self._take_event()
        self.cursor = commit.cursor
        return commit

    async def _take_event(self) -> Changes | None:
        """Gives a commit once it is whole."""
        event = await self._events.next()
        if event is BREAK:
            self._parts = []
            return None
        if event.name == "error":
            await self.close()
            raise error_of(event.data)
        for part in event.data.get("items") or event.data.get("changes") or ():
            self._parts.append(Change(part["key"], part["value"], part.get("expired", False)))
        if event.cursor is None:
            return None
        whole = Changes(event.data["version"], self._parts, event.cursor)
        was_ready, self._is_ready, self._parts = self._is_ready, True, []
        if self._wants_initial and not was_ready:
            self._initial = whole
        else:
            self.cursor = whole.cursor
        return whole if event.name == "commit" else None


class AsyncLive(AsyncFollower[Update]):
    """A procedure's result, at once and then whenever it has changed."""

    def __init__(self, events: Events) -> None:
        super().__init__(events)
        # A new connection repeats the last result. It is kept as text, in which 1 is not True.
        self._last: str | None = None

    async def _begin(self) -> Self:
        await self._events.open()
        return self

    async def __anext__(self) -> Update:
        while True:
            event = await self._events.next()
            if event.name == "error":
                self._last, error = None, error_of(event.data)
                # An operator has ended the stream, which a new connection would undo.
                if error.code == "cancelled":
                    await self.close()
                    raise error
                return Update(None, None, error)
            if event.name == "result" and (text := repr(event.data["result"])) != self._last:
                self._last, data = text, event.data
                return Update(data["version"], stats_of(data), None, data["result"])
