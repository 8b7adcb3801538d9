import asyncio
import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from tinedb import AsyncClient, Client, Ops


def open_transactions(server):
    lines = httpx.get(f"{server.url}/metrics", trust_env=False).text.splitlines()
    return next(int(it.split()[1]) for it in lines if it.startswith("tinedb_open_transactions"))


def test_a_with_block_commits_or_rolls_back(db, server, fails):
    with db.begin() as txn:
        txn.run(Ops().fork("f", Ops().add("a", 1)))
        assert txn.run(Ops().join("f")).results == [[1]]
        assert (db.get("a"), open_transactions(server)) == (None, 1)
    with fails("closed"):
        txn.get("a")
    with pytest.raises(ZeroDivisionError), db.begin() as txn:
        txn.put("a", 1 / (txn.add("a", 1) - 2))
    with db.begin() as txn:
        txn.delete("a")
        txn.rollback()
    assert (db.get("a"), open_transactions(server)) == (1, 0)


def test_a_conflict_fails_the_commit(db, fails):
    txn = db.begin()
    txn.put("b", txn.get("a") or 0)
    db.put("a", 1)
    with fails("conflict"):
        txn.commit()


def test_a_swallowed_error_still_fails_the_commit(db, fails):
    with fails("check_failed"), db.begin() as txn:
        txn.put("a", 1)
        with fails("check_failed"):
            txn.run(Ops().check("a", min=2))
    assert db.get("a") is None


def test_a_scan_in_a_transaction_reads_one_snapshot(db):
    db.run(Ops().put("a", 1).put("b", 1).put("c", 1))
    items = db.begin().scan(page_size=1)
    assert next(items) == ("a", 1)
    db.delete("c")
    assert list(items) == [("b", 1), ("c", 1)]


def test_transact_runs_again_after_a_conflict(server):
    seen = []

    def double(txn):
        seen.append(txn.get("n"))
        if len(seen) == 1:
            db.put("n", 21)
        txn.put("n", (seen[-1] or 0) * 2)
        return "done"

    with Client(server.url) as db:
        assert db.transact(double) == "done"
        assert (seen, db.get("n")) == ([None, 21], 42)


def test_transact_gives_up_at_the_timeout(server, fails):
    with Client(server.url) as db, fails("conflict"):
        db.with_timeout(1).transact(lambda txn: (txn.get("n"), db.add("n", 1), txn.put("n", 0)))


def test_an_exception_rolls_transact_back_and_comes_out_unchanged(server):
    with Client(server.url) as db:
        with pytest.raises(StopIteration):
            db.transact(lambda txn: (txn.put("a", 1), next(txn.scan("nothing"))))
        assert (db.get("a"), open_transactions(server)) == (None, 0)


def test_the_blocking_client_refuses_an_async_body(server):
    async def body(txn):
        txn.put("a", 1)

    with Client(server.url) as db, pytest.raises(TypeError, match="AsyncClient"):
        db.transact(body)


def test_threads_share_a_client_and_lose_no_update(server):
    def increment(_):
        db.transact(lambda txn: txn.put("n", (txn.get("n") or 0) + 1))

    with Client(server.url) as db, ThreadPoolExecutor(8) as threads:
        list(threads.map(increment, range(60)))
        assert db.get("n") == 60


def test_tasks_share_a_client_and_lose_no_update(server):
    async def increment(txn):
        await txn.put("n", (await txn.get("n") or 0) + 1)

    async def main():
        async with AsyncClient(server.url) as db:
            await asyncio.gather(*(db.transact(increment) for _ in range(20)))
            assert await db.get("n") == 20
            sums = await asyncio.gather(*(db.add("m", 1) for _ in range(500)))
            assert sorted(sums) == list(range(1, 501))

    asyncio.run(main())


def test_a_transaction_with_a_cancelled_call_cannot_commit(server, proxy, fails):
    async def main():
        async with AsyncClient(proxy.url) as db:
            txn = await db.begin()
            proxy.plan("stall", on="ops")
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(txn.put("a", 1), 0.2)
            with fails("closed"):
                await txn.commit()
            assert await db.get("a") is None

    asyncio.run(main())


def test_the_blocking_client_works_inside_an_event_loop(server):
    async def main():
        with Client(server.url) as db:
            db.transact(lambda txn: txn.put("a", 1))
            return list(db.scan())

    assert asyncio.run(main()) == [("a", 1)]


def test_forked_processes_do_not_share_connections(server):
    def count(key):
        for number in range(100):
            assert db.get(key) == key, number

    with Client(server.url, timeout=20) as db:
        db.run(Ops().put("a", "a").put("b", "b").put("c", "c"))
        fork = multiprocessing.get_context("fork")
        children = [fork.Process(target=count, args=(key,)) for key in "abc"]
        for child in children:
            child.start()
        for child in children:
            child.join()
        assert [child.exitcode for child in children] == [0, 0, 0]
        count("a")
