import threading

import pytest
from tinedb import Client, Ops, OutcomeUnknown

LOSSES = ["lose request", "lose reply", "cut reply", 502]


def test_a_write_applies_once_however_its_copies_are_lost(connect, proxy):
    db = connect(proxy.url)
    proxy.plan(*LOSSES)
    assert db.add("n", 1) == 1
    assert len(proxy.seen) == 5 and len(set(proxy.seen)) == 1
    assert db.add("n", 1) == 2


def test_every_kind_of_write_is_answered_from_its_record(db, connect, proxy):
    lossy = connect(proxy.url)
    db.load("m", "return { f = function() return kv.add('n', 1) end }")
    (handle,) = db.run(Ops().detach("m.f")).results
    writes = [
        lambda: lossy.put_if("k", 1, None),
        lambda: lossy.delete_if("k", "*"),
        lambda: lossy.put("k", 1),
        lambda: lossy.delete("k"),
        lambda: lossy.call("m.f"),
        lambda: lossy.eval("return { main = function() kv.add('n', 1) end }"),
        lambda: lossy.run(Ops().fork("f", Ops().try_(Ops().add("n", 1)))),
        lambda: lossy.run(Ops().join_detached(handle)),
        lambda: lossy.load("other", "return { f = function() end }"),
        lambda: lossy.delete_module("other"),
    ]
    for write in writes:
        proxy.plan("lose reply")
        write()
        first, second = proxy.seen[-2:]
        assert first == second and first[1] is not None
    assert db.get("n") == 4


def test_a_read_is_sent_again_without_a_key(db, connect, proxy):
    db.put("a", 1)
    proxy.plan(*LOSSES)
    assert connect(proxy.url).get("a") == 1
    assert proxy.seen == [("/v1/txn", None)] * 5


def test_without_resends_a_lost_reply_is_an_unknown_outcome(db, connect, proxy):
    proxy.plan("lose reply")
    with pytest.raises(OutcomeUnknown) as caught:
        connect(proxy.url, resend_writes=False).add("n", 1)
    assert (caught.value.code, caught.value.__cause__.code) == ("outcome_unknown", "disconnected")
    assert (db.get("n"), proxy.seen) == (1, [("/v1/txn", None)])


def test_a_write_that_fails_after_a_resend_is_an_unknown_outcome(connect, proxy, fails):
    proxy.plan("lose request")
    with fails("outcome_unknown") as caught:
        connect(proxy.url).run(Ops().check("n", min=1).add("n", -1))
    assert caught.value.__cause__.code == "check_failed"


def test_resends_end(connect, proxy, fails):
    db = connect(proxy.url, reconnect_time=0.2)
    proxy.plan(*["lose request"] * 1000)
    with fails("outcome_unknown"):
        db.add("n", 1)
    with fails("disconnected"):
        db.get("n")


def test_a_timeout_leaves_only_a_write_in_doubt(connect, proxy, fails):
    db = connect(proxy.url)
    proxy.plan("stall", "stall")
    with fails("timeout"):
        db.with_timeout(0.3).get("n")
    with fails("outcome_unknown") as caught:
        db.with_timeout(0.3).add("n", 1)
    assert caught.value.__cause__.code == "timeout"


def test_a_reply_that_is_not_tinedbs(connect, proxy, fails):
    db = connect(proxy.url)
    proxy.plan(200, 404, 200, 500)
    with fails("protocol"):
        db.get("n")
    with fails("protocol"):
        db.get_with_etag("n")
    for _ in range(2):
        with fails("outcome_unknown"):
            db.put_if("n", 1, None)


@pytest.mark.parametrize(("path", "runs"), [("begin", 1), ("ops", 2), ("commit", 1)])
@pytest.mark.parametrize("loss", ["lose request", "lose reply"])
def test_transact_applies_once(db, connect, proxy, path, runs, loss):
    attempts = []
    proxy.plan(loss, on=path)
    assert connect(proxy.url).transact(lambda txn: attempts.append(txn) or txn.add("n", 1)) == 1
    assert (db.get("n"), len(attempts), proxy.faults) == (1, runs, [])


def test_transact_does_not_run_again_after_a_commit_in_doubt(db, connect, proxy, fails):
    proxy.plan("lose reply", on="commit")
    with fails("outcome_unknown"):
        connect(proxy.url, resend_writes=False).transact(lambda txn: txn.add("n", 1))
    assert db.get("n") == 1


def test_transact_runs_again_if_the_lost_reply_was_a_conflict(server, proxy):
    def body(txn):
        value = txn.get("n")
        if value is None:
            db.put("n", 10)
        txn.put("n", (value or 0) + 1)

    proxy.plan("lose reply", on="commit")
    with Client(proxy.url) as db:
        db.transact(body)
        assert db.get("n") == 11


def test_a_write_applies_once_across_a_crash(serve, connect, proxy, tmp_path):
    durable = serve("--data-dir", tmp_path / "data")
    proxy.upstream_port = durable.port
    db = connect(proxy.url)
    proxy.plan(lambda: (durable.kill(), durable.start()))
    assert [db.add("n", 1), db.get("n")] == [1, 1]


def test_a_call_waits_for_a_server_that_restarts(server, connect, fails):
    db = connect(server.url, reconnect_time=60)
    impatient = connect(server.url, reconnect_time=0.1)
    assert db.get("n") is impatient.get("n") is None
    server.kill()
    with fails("unreachable"):
        impatient.add("n", 1)
    with fails("unreachable"):
        connect(server.url, reconnect_time=3600, timeout=3600).add("n", 1)
    restart = threading.Timer(0.1, server.start)
    restart.start()
    try:
        assert db.add("n", 1) == 1
    finally:
        restart.join()
