"""Takes a request to its outcome: whether it may be sent again, and what a failure means."""

import os
import random
import secrets
import ssl
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Generic, TypeVar

import httpx

from ._encoding import header_word
from ._errors import Error, bad_request, outcome_unknown
from ._network import Network, NoReply
from ._replies import read_error

T = TypeVar("T")

# The server closes the connection on a longer one, which would look like a lost reply.
_MAX_TARGET_BYTES = 60_000
_GATEWAY_FAILURES = (502, 503, 504)


class Effect(Enum):
    """What receiving a request twice would do."""

    REPEATABLE = auto()
    """No harm."""
    BUFFERED = auto()
    """Change an open transaction twice, though nothing is committed yet."""
    WRITE = auto()
    """Commit twice, unless the request has an idempotency key."""
    COMMIT = auto()
    """Find the transaction ended, unless the request has an idempotency key."""


@dataclass(frozen=True)
class Request(Generic[T]):
    method: str
    target: str
    effect: Effect
    read: Callable[[httpx.Response], T]
    body: bytes = b""
    headers: Mapping[str, str] = field(default_factory=dict)
    is_stream: bool = False


class Endpoint:
    """A server's address, and what it takes to be let in."""

    def __init__(self, url: str, token: str | None, ca_cert: str | os.PathLike[str] | None) -> None:
        self._url = _parse_url(url)
        self._base_path = self._url.raw_path.rstrip(b"/")
        self._headers = {}
        if token is not None:
            self._headers["Authorization"] = f"Bearer {header_word(token, 'a token')}"
        self.is_secure = self._url.scheme == "https"
        if self.is_secure:
            try:
                self.tls = ssl.create_default_context(cafile=ca_cert)
            except OSError as error:
                raise Error("tls", f"cannot load the CA certificate {ca_cert}: {error}") from None
        elif ca_cert is None:
            # Never used. Without a context, httpx loads every root certificate for each connection.
            self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        else:
            raise bad_request("a CA certificate was given, so the URL must begin with https://")

    def address(self, request: Request[T], headers: Mapping[str, str]) -> httpx.Request:
        if len(request.target) > _MAX_TARGET_BYTES:
            raise bad_request("the key or name is too long")
        return httpx.Request(
            request.method,
            self._url,
            headers={**self._headers, **request.headers, **headers},
            content=request.body,
            # Sent as it is, whereas a URL would be normalised.
            extensions={"target": self._base_path + request.target.encode()},
        )


class Nodes:
    """One server, or the nodes of a cluster. Any node takes any request, so one is used at a time."""

    def __init__(
        self, urls: str | Sequence[str], token: str | None, ca_cert: str | os.PathLike[str] | None
    ) -> None:
        listed = [urls] if isinstance(urls, str) or not isinstance(urls, Sequence) else urls
        if not listed:
            raise bad_request("the list of URLs is empty")
        self._endpoints = [Endpoint(url, token, ca_cert) for url in listed]
        if len({endpoint.is_secure for endpoint in self._endpoints}) > 1:
            raise bad_request("either all URLs or none must begin with https://")
        self.current = self._endpoints[0]
        self.count = len(self._endpoints)
        self.has_answered = False

    def move_on_from(self, failed: Endpoint) -> None:
        """Of the calls that fail together, only the first moves on."""
        if self.current is failed:
            self.current = self._endpoints[(self._endpoints.index(failed) + 1) % self.count]


def _parse_url(url: str) -> httpx.URL:
    try:
        parsed = httpx.URL(url)
    except (httpx.InvalidURL, TypeError) as error:
        raise bad_request(f"cannot use the URL: {error}") from None
    if parsed.userinfo or parsed.query or parsed.fragment:
        raise bad_request("the URL may hold only a host, a port and a path")
    if parsed.scheme not in ("http", "https") or not parsed.host:
        raise bad_request(f"the URL {url!r} must begin with http:// or https:// and a host")
    if not 0 <= (parsed.port or 0) <= 65535:
        raise bad_request(f"the port of the URL {url!r} must be a number up to 65535")
    return parsed


@dataclass(frozen=True)
class Session:
    nodes: Nodes
    network: Network
    timeout: float
    reconnect_time: float
    resend_writes: bool

    def __post_init__(self) -> None:
        if not (isinstance(self.timeout, int | float) and self.timeout > 0):
            raise bad_request(f"timeout must be a positive number of seconds, not {self.timeout}")

    async def send(self, request: Request[T]) -> T:
        commits = request.effect in (Effect.WRITE, Effect.COMMIT)
        key = {"Idempotency-Key": secrets.token_hex(16)} if commits and self.resend_writes else {}
        may_repeat = bool(key) or request.effect is Effect.REPEATABLE
        deadline = time.monotonic() + self.timeout
        give_up_at = None
        a_copy_is_unanswered = False
        pauses = backoff()
        exchange = self.network.open_stream if request.is_stream else self.network.exchange
        tries = 0
        while True:
            began, endpoint, tries = time.monotonic(), self.nodes.current, tries + 1
            try:
                response = await exchange(endpoint.address(request, key), deadline)
                self.nodes.has_answered = True
                return _read(request, response)
            except Error as answer:
                if answer.code in ("no_leader", "outcome_unknown"):
                    error, was_sent = answer, answer.code == "outcome_unknown"
                elif commits and a_copy_is_unanswered:
                    raise _after_resending(request.effect, answer) from answer
                else:
                    raise
            except NoReply as failure:
                error, was_sent = failure.error, failure.was_sent

            self.nodes.move_on_from(endpoint)
            a_copy_is_unanswered |= was_sent
            now, pause = time.monotonic(), next(pauses)
            # A connection that lasted this long was a recovery, so its loss is a new outage.
            if give_up_at is None or (was_sent and now - began > self.reconnect_time):
                give_up_at = min(now + self.reconnect_time, deadline)
            if error.code == "no_leader":
                # Over HTTP any error ends an open transaction, which `transact` then runs again.
                if request.effect in (Effect.BUFFERED, Effect.COMMIT) and not a_copy_is_unanswered:
                    raise Error("disconnected", error.message) from error
                # The node has waited for a leader already, so only another node can do better.
                may_pass = self.nodes.count > 1 or a_copy_is_unanswered
            else:
                # A server that has never been reached is more likely a wrong URL than an outage.
                is_known = self.nodes.has_answered or a_copy_is_unanswered
                may_pass = error.code in ("disconnected", "unreachable", "outcome_unknown") and (
                    is_known or tries < self.nodes.count
                )
            if may_pass and (may_repeat or not a_copy_is_unanswered) and now + pause < give_up_at:
                await self.network.sleep(pause)
            elif commits and a_copy_is_unanswered:
                raise outcome_unknown(error) from error
            else:
                raise error


def _read(request: Request[T], response: httpx.Response) -> T:
    status = response.status_code
    try:
        if response.is_success:
            return request.read(response)
        error = read_error(response)
    except (ValueError, LookupError, TypeError, AttributeError):
        if status in _GATEWAY_FAILURES:
            raise NoReply(
                "disconnected", f"a proxy answered HTTP {status}", was_sent=True
            ) from None
        message = f"the reply is not tinedb's: HTTP {status} {response.content[:200]!r}"
        raise NoReply("protocol", message, was_sent=not response.is_client_error) from None
    raise error


def _after_resending(effect: Effect, answer: Error) -> Error:
    """What an error says about a write of which an earlier copy went unanswered."""
    # A commit that happened would have been answered from its record, and a transaction that has
    # ended can never commit.
    if effect is Effect.COMMIT and answer.code == "txn_expired":
        return Error("disconnected", "the connection broke, and the transaction did not commit")
    if effect is Effect.COMMIT and answer.code == "conflict":
        return Error(answer.code, answer.message)
    # A failure leaves no record, so the earlier copy may yet arrive and succeed.
    return outcome_unknown(answer)


def backoff() -> Iterator[float]:
    """No pause, then longer ones; random, so that clients that failed together spread out."""
    yield 0.0
    ceiling = 0.004
    while True:
        yield random.uniform(0, ceiling)
        ceiling = min(ceiling * 2, 0.25)
