"""Checked by mypy against the installed wheel, and never run. An unneeded ignore is an error."""

from typing import Any, assert_type

import tinedb


def blocking(db: tinedb.Client) -> None:
    assert_type(db.add("n", by=1), int)
    assert_type(next(db.scan(prefix="a")), tuple[str, Any])
    assert_type(db.run(tinedb.Ops().get("a")), tinedb.Committed)
    assert_type(db.transact(lambda txn: txn.add("n", 1)), int)
    assert_type(db.expiry("a"), int | None)
    db.put("a", 1, ttl="10m")  # type: ignore[arg-type]
    assert_type(next(db.watch(prefix="a")).changes[0], tinedb.Change)
    db.add("n", "1")  # type: ignore[arg-type]
    db.scan(prefx="a")  # type: ignore[call-arg]


async def awaiting(db: tinedb.AsyncClient) -> None:
    assert_type(await db.transact(lambda txn: txn.add("n", 1)), int)
    assert_type(await anext(await db.live("shop.left", 1)), tinedb.Update)
    async with await db.begin() as txn:
        assert_type(await txn.commit(), tinedb.Commit)
