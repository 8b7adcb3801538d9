"""Walks a range page by page."""

from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass, replace
from typing import Any

from ._errors import bad_request

Item = tuple[str, Any]


@dataclass(frozen=True)
class Range:
    prefix: str | None
    start: str | None
    end: str | None
    reverse: bool
    fields: list[str] | None
    keys_only: bool

    def resumed_at(self, key: str) -> "Range":
        return replace(self, end=key) if self.reverse else replace(self, start=key)


# Gives up to so many items of a range, and the key at which to resume if there may be more.
FetchPage = Callable[[Range, int], Awaitable[tuple[list[Item], str | None]]]


def read_items(items: Any) -> list[Item]:
    return [(item["key"], item.get("value")) for item in items]


class Scanner(AsyncIterator[Item]):
    """Not an async generator, since an event loop would adopt those of the blocking client too."""

    def __init__(self, fetch: FetchPage, keys: Range, limit: int | None, page_size: int) -> None:
        if limit is not None and limit < 0:
            raise bad_request(f"limit must be 0 or more, not {limit}")
        if page_size < 1:
            raise bad_request(f"page_size must be 1 or more, not {page_size}")
        self._fetch = fetch
        # No key is below "", but a URL's query would take an empty `end` for no bound.
        self._rest = None if keys.end == "" else keys
        self._limit = limit
        self._page_size = page_size
        self._fetched: deque[Item] = deque()

    async def __anext__(self) -> Item:
        while not self._fetched:
            if self._rest is None or self._limit == 0:
                raise StopAsyncIteration
            size = min(self._page_size, self._limit or self._page_size)
            items, resume_at = await self._fetch(self._rest, size)
            self._rest = None if resume_at is None else self._rest.resumed_at(resume_at)
            if self._limit is not None:
                self._limit -= len(items)
            self._fetched.extend(items)
        return self._fetched.popleft()
