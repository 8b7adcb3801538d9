"""Turns arguments into JSON and URLs, and refuses those that would not arrive unchanged."""

import json
from collections.abc import Iterable
from urllib.parse import quote

from ._errors import bad_request

_INTEGERS = range(-(2**63), 2**64)
_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":"))


def to_json(value: object) -> bytes:
    try:
        text = _ENCODER.encode(value)
        _check_exact(value)
    except (TypeError, ValueError, RecursionError) as error:
        raise bad_request(f"cannot encode the value as JSON: {error}") from None
    return to_utf8(text)


def _check_exact(value: object) -> None:
    """`json` turns a dict's keys into strings, and the server turns 10**20 into a float."""
    if isinstance(value, dict):
        for name, member in value.items():
            if not isinstance(name, str):
                raise TypeError(f"a dict's keys must be strings, but one is {name!r}")
            _check_exact(member)
    elif isinstance(value, list | tuple):
        for element in value:
            _check_exact(element)
    elif isinstance(value, int) and int(value) not in _INTEGERS:
        raise ValueError(f"the integer {value} does not fit in 64 bits")


def with_ops(fields: dict[str, object], ops: bytes) -> bytes:
    """The object `fields`, with the JSON array `ops` as one more member."""
    return b'%b%b"ops":%b}' % (to_json(fields)[:-1], b"," if fields else b"", ops)


def given(**fields: object) -> dict[str, object]:
    return {name: value for name, value in fields.items() if value is not None}


def member_names(fields: Iterable[str] | None) -> list[str] | None:
    if isinstance(fields, str):
        raise bad_request(f"fields must be a list of names, such as [{fields!r}]")
    return None if fields is None else list(fields)


def to_utf8(text: str) -> bytes:
    if not isinstance(text, str):
        raise bad_request(f"expected a string, not {type(text).__name__}")
    try:
        return text.encode()
    except UnicodeEncodeError as error:
        raise bad_request(f"the text is not valid Unicode: {error}") from None


def escape(text: str) -> str:
    """`text` as part of a URL. Dots are escaped too, or a proxy could resolve the key `..`."""
    return quote(to_utf8(text), safe="").replace(".", "%2E")


def header_word(text: str, what: str) -> str:
    if not (isinstance(text, str) and text and all("!" <= letter <= "~" for letter in text)):
        raise bad_request(f"{what} must be one word of visible ASCII")
    return text
