"""The fields by which a write sets its key's deadline."""

import math
from datetime import timedelta

from ._encoding import given
from ._errors import bad_request

Ttl = float | timedelta


def expiry_fields(
    ttl: Ttl | None, expires_at_ms: int | None, keep_expiry: bool = False
) -> dict[str, object]:
    """The server refuses more than one of them."""
    ttl_ms = None if ttl is None else _milliseconds(ttl)
    return given(ttl_ms=ttl_ms, expires_at_ms=expires_at_ms, keep_expiry=keep_expiry or None)


def _milliseconds(ttl: Ttl) -> int:
    seconds = ttl.total_seconds() if isinstance(ttl, timedelta) else ttl
    is_number = isinstance(seconds, int | float) and not isinstance(seconds, bool)
    if not (is_number and 0 < seconds * 1000 < math.inf):
        raise bad_request(f"ttl must be a positive number of seconds, not {ttl!r}")
    return max(1, round(seconds * 1000))
