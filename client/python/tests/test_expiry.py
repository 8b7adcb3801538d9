import math
import time
from datetime import timedelta

import pytest
from tinedb import Ops

YEAR_2200 = 7_258_118_400_000


@pytest.mark.parametrize("ttl", [600, 600.0, timedelta(minutes=10)])
def test_a_ttl_is_in_seconds(db, ttl):
    before = math.floor(time.time() * 1000)
    db.put("put", 1, ttl=ttl)
    db.put_if("put_if", 1, None, ttl=ttl)
    db.put("expire", 1)
    assert db.expire("expire", ttl) is True
    db.transact(lambda txn: txn.put("in a transaction", 1, ttl=ttl))
    after = time.time() * 1000
    for key in "put", "put_if", "expire", "in a transaction":
        assert before <= db.expiry(key) - 600_000 <= after


def test_a_deadline_is_set_kept_and_removed(db):
    db.put("k", 1, expires_at_ms=YEAR_2200)
    db.put("k", 2, keep_expiry=True)
    db.put_if("k", 3, "*", keep_expiry=True)
    [items] = db.run(Ops().scan(with_expiry=True)).results
    assert items == [{"key": "k", "value": 3, "expires_at_ms": YEAR_2200}]
    assert (db.expire("k"), db.expiry("k"), db.get("k")) == (True, None, 3)
    assert (db.expire("k", expires_at_ms=1), db.get("k"), db.expire("k", 5)) == (True, None, False)


def test_a_bad_ttl_changes_nothing(db, fails):
    db.put("k", 1)
    for ttl in 0, -1, 2**63 - 1, math.nan, math.inf, 1e308, "10", True, timedelta(0):
        with fails("bad_request"):
            db.put("k", 2, ttl=ttl)
    with fails("bad_request"):
        db.put("k", 2, ttl=1, keep_expiry=True)
    assert (db.get("k"), db.expiry("k")) == (1, None)
