"""What calls return, and how it is read from the server's JSON."""

import json
from dataclasses import dataclass, field
from typing import Any

import httpx

from ._errors import Error
from ._scan import Item, read_items


@dataclass(frozen=True)
class Stats:
    """The work that a transaction took."""

    attempts: int
    futures: int
    reruns: int


@dataclass(frozen=True)
class Results:
    """A result for each operation, and the lines that procedures printed."""

    results: list[Any]
    output: list[str]


@dataclass(frozen=True)
class Commit:
    """`version` is the one that the transaction made or, if it wrote nothing, read."""

    version: int
    stats: Stats


@dataclass(frozen=True)
class Committed(Commit, Results):
    """The results and the commit of a transaction that ran in one request."""

    writes: list[Item] | None = None
    """After a dry run, each `key, value` in key order. A delete has the value None."""


@dataclass(frozen=True)
class Module:
    """A stored module. Only `load` gives `warnings`."""

    name: str
    functions: list[str]
    warnings: list[str] = field(default_factory=list)


def read_results(response: httpx.Response) -> Results:
    body = json.loads(response.content)
    return Results(body["results"], body.get("output", []))


def read_commit(response: httpx.Response) -> Commit:
    body = json.loads(response.content)
    return Commit(body["version"], stats_of(body))


def read_committed(response: httpx.Response) -> Committed:
    body = json.loads(response.content)
    writes = read_items(body["writes"]) if "writes" in body else None
    output = body.get("output", [])
    return Committed(body["results"], output, body["version"], stats_of(body), writes)


def read_module(name: str, body: Any) -> Module:
    return Module(name, body["functions"], body.get("warnings", []))


def read_nothing(response: httpx.Response) -> None:
    if response.status_code != httpx.codes.NO_CONTENT:
        raise ValueError("expected no content")


def read_error(response: httpx.Response) -> Error:
    return error_of(json.loads(response.content))


def error_of(body: Any) -> Error:
    error = body["error"]
    return Error(
        error["code"],
        error["message"],
        value=error.get("value"),
        op=error.get("op", ()),
        traceback=error.get("traceback", ()),
        output=body.get("output", ()),
    )


def stats_of(body: Any) -> Stats:
    stats = body["stats"]
    return Stats(stats["attempts"], stats["futures"], stats["reruns"])
