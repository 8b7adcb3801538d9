"""A client with several URLs, against three real nodes."""

import json
import socket
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
import tinedb
from conftest import Server


def ask(node, path):
    try:
        with urllib.request.urlopen(node.url + path, timeout=60) as reply:
            return json.load(reply)
    except urllib.error.HTTPError:
        return None


def leader_first(nodes):
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        for node in nodes:
            state = ask(node, "/v1/cluster")
            if state["leader"] == state["node"] and all(ask(it, "/readyz") for it in nodes):
                return sorted(nodes, key=lambda it: it is not node)
        time.sleep(0.02)
    pytest.fail("no node became the leader")


@pytest.fixture
def nodes(tmp_path):
    """The leader is the first."""
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in "abc"]
        peers = {name: f"127.0.0.1:{it.getsockname()[1]}" for name, it in zip("abc", sockets)}
    (tmp_path / "secret").write_text("0123456789abcdef0123456789abcdef")
    founders = ",".join(f"{name}={address}" for name, address in peers.items())
    with ExitStack() as stack:
        started = []
        for name, address in peers.items():
            (folder := tmp_path / name).mkdir()
            flags = ["--node", name, "--peer-listen", address, "--cluster", founders]
            flags += ["--data-dir", folder / "data", "--cluster-secret-file", tmp_path / "secret"]
            started.append(Server(folder, *flags))
            stack.callback(started[-1].kill)
        yield leader_first(started)


def test_a_node_that_is_down_at_the_start_is_passed_over(connect, nodes):
    nodes[1].kill()
    db = connect([nodes[1].url, nodes[2].url], reconnect_time=60)
    assert db.add("n", 1) == 1


def test_writes_apply_once_when_the_leader_is_killed(nodes):
    with tinedb.Client([node.url for node in nodes], reconnect_time=60) as db:

        def add(number):
            if number == 60:
                nodes[0].kill()
            if number % 4:
                return db.add("n", 1)
            return db.transact(lambda txn: txn.add("open", 1)) + 1000

        with ThreadPoolExecutor(8) as pool:
            sums = sorted(pool.map(add, range(200)))
        assert sums == [*range(1, 151), *range(1001, 1051)]


def test_a_watch_goes_on_at_another_node(nodes):
    urls = [node.url for node in nodes]
    with tinedb.Client(urls, reconnect_time=60) as db, db.watch(prefix="k") as commits:
        db.put("k1", 1)
        assert next(commits).changes[0].key == "k1"
        nodes[0].kill()
        db.put("k2", 2)
        assert next(commits).changes[0].key == "k2"


def test_without_a_majority_a_write_fails_for_certain(nodes, fails):
    nodes[0].kill()
    nodes[1].kill()
    while ask(nodes[2], "/v1/cluster")["leader"]:
        time.sleep(0.02)
    with tinedb.Client(nodes[2].url) as db, fails("no_leader"):
        db.put("a", 1)


def test_a_list_of_urls_must_be_usable(fails):
    for urls in ([], ["http://127.0.0.1:1", "https://127.0.0.1:2"], ["http://127.0.0.1:1", "b"]):
        with fails("bad_request"):
            tinedb.Client(urls)
