"""Why a call failed, and whether it changed anything."""

from collections.abc import Sequence
from typing import Any


class Error(Exception):
    """A failed call. It committed nothing, unless it is an `OutcomeUnknown`."""

    code: str
    """The server's code, or `unreachable`, `disconnected`, `tls`, `protocol` or `closed`."""
    message: str
    value: Any
    """What a procedure gave to `txn.abort`."""
    op: list[int]
    """The path of indexes to the operation that failed."""
    traceback: list[str]
    """The procedure's calls, innermost first."""
    output: list[str]
    """What procedures printed before the failure."""

    def __init__(
        self,
        code: str,
        message: str,
        *,
        value: Any = None,
        op: Sequence[int] = (),
        traceback: Sequence[str] = (),
        output: Sequence[str] = (),
    ) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message
        self.value = value
        self.op = list(op)
        self.traceback = list(traceback)
        self.output = list(output)
        if traceback:
            self.add_note("\n  ".join(["Luau traceback, innermost first:", *traceback]))

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


class OutcomeUnknown(Error):
    """A write was sent, and may or may not take effect. `__cause__` is the last failure."""


def outcome_unknown(cause: Error) -> OutcomeUnknown:
    message = f"the write may or may not have taken effect ({cause})"
    return OutcomeUnknown("outcome_unknown", message)


def bad_request(message: str) -> Error:
    return Error("bad_request", message)
