"""Trees of operations, and the options of the transaction that runs them."""

import math
from collections.abc import Iterable
from typing import Literal, Self

from ._encoding import given, member_names, to_json, with_ops
from ._errors import bad_request
from ._expiry import Ttl, expiry_fields

Ordering = Literal["strong", "weak"]


class Ops:
    """A list of operations for `run`. Each method appends one operation, and so one result.

    Arguments are encoded at once, so changing a value afterwards does not change the list.
    """

    def __init__(self) -> None:
        self._encoded: list[bytes] = []
        self._may_write = False

    def __len__(self) -> int:
        return len(self._encoded)

    def __repr__(self) -> str:
        return f"<Ops {self._json().decode()}>"

    def get(self, key: str) -> Self:
        """Gives the value of `key`, or None."""
        return self._append({"op": "get", "key": key}, may_write=False)

    def put(
        self,
        key: str,
        value: object,
        *,
        ttl: Ttl | None = None,
        expires_at_ms: int | None = None,
        keep_expiry: bool = False,
    ) -> Self:
        """Stores `value` under `key`, which expires as `Client.put` describes."""
        expiry = expiry_fields(ttl, expires_at_ms, keep_expiry)
        return self._append({"op": "put", "key": key, "value": value, **expiry})

    def patch(self, key: str, patch: object) -> Self:
        """Merges `patch` into the value of `key`. A member that is None removes that member."""
        return self._append({"op": "patch", "key": key, "patch": patch})

    def expire(self, key: str, ttl: Ttl | None = None, *, expires_at_ms: int | None = None) -> Self:
        """Sets the deadline, or with neither argument removes it. Gives whether `key` exists."""
        return self._append({"op": "expire", "key": key, **expiry_fields(ttl, expires_at_ms)})

    def expiry(self, key: str) -> Self:
        """Gives the deadline of `key` in Unix milliseconds, or None."""
        return self._append({"op": "expiry", "key": key}, may_write=False)

    def delete(self, key: str) -> Self:
        """Removes `key`, if it is there."""
        return self._append({"op": "delete", "key": key})

    def add(self, key: str, by: int) -> Self:
        """Adds to the integer under `key`, which counts as 0 if absent, and gives the sum."""
        return self._append({"op": "add", "key": key, "by": by})

    def check(
        self,
        key: str,
        *,
        equals: object = ...,
        exists: bool | None = None,
        min: float | None = None,
        max: float | None = None,
        wait: bool = False,
    ) -> Self:
        """Fails with `check_failed` unless all conditions hold. `equals=None` means absent.

        With `wait`, the transaction waits until they do, or until its time limit.
        """
        conditions = given(exists=exists, min=min, max=max, wait=wait or None)
        if equals is not ...:
            conditions["equals"] = equals
        return self._append({"op": "check", "key": key, **conditions}, may_write=False)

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
        with_expiry: bool = False,
    ) -> Self:
        """Gives a range as a list of `{"key": …, "value": …}`.

        `fields` leaves only these members in each object, `keys_only` leaves "value" out, and
        `with_expiry` adds "expires_at_ms" to each key that has a deadline.
        """
        keys = given(prefix=prefix, start=start, end=end, limit=limit, reverse=reverse)
        shape = given(
            fields=member_names(fields),
            keys_only=keys_only or None,
            with_expiry=with_expiry or None,
        )
        return self._append({"op": "scan", **keys, **shape}, may_write=False)

    def count(
        self,
        prefix: str | None = None,
        *,
        start: str | None = None,
        end: str | None = None,
        limit: int | None = None,
    ) -> Self:
        """Gives how many keys a range holds, up to `limit`."""
        keys = given(prefix=prefix, start=start, end=end, limit=limit)
        return self._append({"op": "count", **keys}, may_write=False)

    def delete_range(
        self,
        prefix: str | None = None,
        *,
        start: str | None = None,
        end: str | None = None,
        limit: int | None = None,
        reverse: bool = False,
    ) -> Self:
        """Removes the keys of a range, which needs a bound, and gives how many there were."""
        keys = given(prefix=prefix, start=start, end=end, limit=limit, reverse=reverse)
        return self._append({"op": "delete_range", **keys})

    def call(self, function: str, *args: object) -> Self:
        """Gives what the stored `function`, named `module.name`, returns."""
        return self._append({"op": "call", "function": function, "args": args})

    def eval(self, source: str, *args: object) -> Self:
        """Gives what `main` returns in the Luau module `source`, which is not stored."""
        return self._append({"op": "eval", "source": source, "args": args})

    def fork(self, id: str, ops: "Ops") -> Self:
        """Runs `ops` in parallel with the operations that follow."""
        return self._nest({"op": "fork", "id": id}, ops)

    def join(self, id: str) -> Self:
        """Gives the list of results of the fork `id`, or fails with its error."""
        return self._append({"op": "join", "id": id}, may_write=False)

    def try_(self, ops: "Ops") -> Self:
        """Gives `{"ok": [results]}`, or `{"error": {"code": …}}` with only `ops` undone."""
        return self._nest({"op": "try"}, ops)

    def detach(self, function: str, *args: object) -> Self:
        """Gives a handle for a call that outlives the transaction."""
        return self._append({"op": "detach", "function": function, "args": args})

    def join_detached(self, handle: str) -> Self:
        """Gives the result of a detached call, which takes effect in this transaction."""
        return self._append({"op": "join", "handle": handle})

    def _append(self, op: dict[str, object], *, may_write: bool = True) -> Self:
        self._encoded.append(to_json(op))
        self._may_write |= may_write
        return self

    def _nest(self, op: dict[str, object], ops: "Ops") -> Self:
        self._encoded.append(request_body(ops, op))
        self._may_write |= ops._may_write
        return self

    def _json(self) -> bytes:
        return b"[%b]" % b",".join(self._encoded)


def request_body(ops: Ops, fields: dict[str, object]) -> bytes:
    if not isinstance(ops, Ops):
        raise bad_request(f"expected a tinedb.Ops, not {type(ops).__name__}")
    return with_ops(fields, ops._json())


def options(ordering: Ordering, read_only: bool, time_limit: float | None) -> dict[str, object]:
    if time_limit is not None and not 0 < time_limit < math.inf:
        raise bad_request(f"time_limit must be a positive number of seconds, not {time_limit}")
    timeout_ms = None if time_limit is None else math.ceil(time_limit * 1000)
    return given(ordering=ordering, read_only=read_only, timeout_ms=timeout_ms)
