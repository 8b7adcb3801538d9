import socket
import threading
import time
from contextlib import suppress

import httpx
import pytest
import tinedb
from conftest import Awaited
from tinedb import Change

COUNTER = """
return { read = function(key)
  local value = kv.get(key)
  if value == "bad" then txn.abort("no good") end
  return value
end }
"""


def begun(db, name, *args, **settings):
    """A watch or a live procedure of either kind of client, as an iterator that has begun."""
    if not isinstance(db, Awaited):
        return getattr(db, name)(*args, **settings)
    follower = db.runner.run(getattr(db.inner, name)(*args, **settings).__aenter__())
    return db.iterate(follower)


def await_watchers(server, count):
    deadline = time.monotonic() + 60
    while f"tinedb_watchers {count}\n" not in httpx.get(f"{server.url}/metrics").text:
        assert time.monotonic() < deadline
        time.sleep(0.01)


class Cutter:
    """Relays TCP on loopback, and cuts each connection after so many bytes from the server."""

    def __init__(self, port, budgets):
        self.port, self.budgets, self.cuts = port, list(budgets), 0
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self.listener.getsockname()[1]}"
        threading.Thread(target=self.listen, daemon=True).start()

    def listen(self):
        with suppress(OSError):
            while True:
                client, _ = self.listener.accept()
                with client, socket.create_connection(("127.0.0.1", self.port)) as server:
                    server.sendall(client.recv(65536))
                    left = self.budgets.pop(0) if self.budgets else 1 << 40
                    while left and (chunk := server.recv(min(left, 65536))):
                        client.sendall(chunk)
                        left -= len(chunk)
                    self.cuts += left == 0


def test_a_watch_gives_what_its_range_holds_and_then_each_commit(db):
    db.put("seat:1", "free")
    commits = begun(db, "watch", prefix="seat:", initial=True)
    db.put("other", 1)
    made = db.run(tinedb.Ops().put("seat:2", {"by": "ł"}).delete("seat:1"))

    assert next(commits).changes == [Change("seat:1", "free")]
    commit = next(commits)
    assert commit.version == made.version
    assert commit.changes == [Change("seat:1", None), Change("seat:2", {"by": "ł"})]

    db.put("seat:3", 3)
    assert next(begun(db, "watch", key="seat:3", after=commit.cursor)).changes[0].value == 3


def test_a_watch_resumes_within_its_items_and_within_a_large_commit(connect, server):
    db, value = connect(server.url), "x" * 100_000
    for number in range(8):
        db.put(f"old:{number}", value)
    cutter = Cutter(server.port, [500_000, 1_300_000, 400_000])
    with cutter.listener:
        commits = begun(connect(cutter.url), "watch", initial=True)
        ops = tinedb.Ops()
        for number in range(8):
            ops = ops.put(f"new:{number}", value)
        db.run(ops)
        db.put("last", 1)
        keys = [[change.key for change in next(commits).changes] for _ in range(3)]
    assert keys == [[f"{age}:{n}" for n in range(8)] for age in ("old", "new")] + [["last"]]
    assert cutter.cuts == 3


def test_a_restart_ends_a_watch_with_history_lost(db, server, fails):
    commits = begun(db, "watch")
    server.kill()
    server.start()
    with fails("history_lost"):
        next(commits)


def test_a_watch_that_is_closed_or_forgotten_frees_its_place(server):
    with tinedb.Client(server.url) as db:
        with db.watch() as closed:
            forgotten, left_open = db.watch(), db.watch()
            await_watchers(server, 3)
        assert list(closed) == []
        del forgotten
        await_watchers(server, 1)
    await_watchers(server, 0)
    with pytest.raises(tinedb.Error, match="closed"):
        next(left_open)


def test_a_live_procedure_gives_each_result_and_goes_on_after_a_failure(db, fails):
    db.load("counter", COUNTER)
    db.put("n", 1)
    updates = begun(db, "live", "counter.read", "n")
    assert next(updates).result == 1
    db.put("n", "bad")
    with fails("aborted"):
        _ = next(updates).result
    db.put("n", 2)
    assert next(updates).result == 2


def test_a_live_procedure_that_an_operator_cancels_is_not_started_again(db, server, fails):
    db.load("slow", "return { run = function() txn.sleep(600000) end }")
    updates, deadline = begun(db, "live", "slow.run"), time.monotonic() + 60
    while not (running := httpx.get(f"{server.url}/v1/running").json()["transactions"]):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    httpx.post(f"{server.url}/v1/running/{running[0]['id']}/cancel").raise_for_status()
    with fails("cancelled"):
        next(updates)
