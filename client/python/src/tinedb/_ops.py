"""Trees of operations, and the options of the transaction that runs them."""

import math
from typing import Literal, Self

from ._encoding import given, to_json, with_ops
from ._errors import bad_request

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

    def put(self, key: str, value: object) -> Self:
        """Stores `value` under `key`."""
        return self._append({"op": "put", "key": key, "value": value})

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
    ) -> Self:
        """Fails with `check_failed` unless all conditions hold. `equals=None` means absent."""
        conditions = given(exists=exists, min=min, max=max)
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
    ) -> Self:
        """Gives a range as a list of `{"key": …, "value": …}`."""
        fields = given(prefix=prefix, start=start, end=end, limit=limit, reverse=reverse)
        return self._append({"op": "scan", **fields}, may_write=False)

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
