import pytest
from tinedb import Ops

ODD_KEYS = [
    *[".", "..", "../x", "a/../b", "/", "//a/", "a#b", "a?b=c&d", "%", "%2F", "a+b", " a "],
    *["\0", "a\r\nb", '"\\', "é", "e\u0301", "🍴", "k" * 4096, "é" * 2048],
]


def test_put_get_add_delete(db):
    assert db.get("n") is None
    assert [db.add("n", 5), db.add("n", -2), db.get("n")] == [5, 3, 3]
    db.delete("n")
    db.delete("n")
    assert db.get("n") is None


def test_any_key_works_by_every_route(db):
    for number, key in enumerate(ODD_KEYS):
        db.put_if(key, "first", None)
        assert db.get(key) == "first"
        db.put(key, number)
        assert db.get_with_etag(key)[0] == number
        assert next(db.scan(prefix=key)) == (key, number)
    in_order = sorted(ODD_KEYS, key=str.encode)
    for source in db, db.begin():
        assert [key for key, _ in source.scan(page_size=1)] == in_order
        assert [key for key, _ in source.scan(page_size=1, reverse=True)] == in_order[::-1]
    for key in ODD_KEYS:
        db.delete_if(key, "*")
    assert list(db.scan()) == []


def test_values_come_back_exactly(db):
    numbers = [2**63 - 1, -(2**63), 2**64 - 1, 2**53 + 1, 0, 1.0, -0.0, 0.1, 1e20, 5e-324]
    for value in [*numbers, False, "", "\0🍴", [], {}, {"a": [None, {"b": 2**63 - 1}]}]:
        db.put("k", value)
        assert repr(db.get("k")) == repr(value)
    assert db.add("n", 2**63 - 1) == 2**63 - 1


def test_what_would_not_come_back_is_refused(db, fails):
    circle = []
    circle.append(circle)
    numbers = [float("nan"), float("inf"), 2**64, -(2**63) - 1, [{"a": 10**20}]]
    for value in [*numbers, None, {1: "a"}, b"a", {1}, "\ud800", circle]:
        with fails("bad_request"):
            db.put("k", value)
    for key in ["", 7, b"k", None, "\ud800"]:
        with fails("bad_request"):
            db.put(key, 1)
        with fails("bad_request"):
            db.put_if(key, 1, None)
    with fails("bad_request"):
        db.put_if("k" * 100_000, 1, None)
    assert list(db.scan()) == []


def test_a_request_over_the_limit_is_a_plain_failure(serve, connect, fails):
    db = connect(serve("--max-request-size", "64KiB", "--max-value-size", "1KiB").url)
    for size in 2_000, 100_000, 20_000_000:
        with fails("limit_exceeded"):
            db.put("k", "x" * size)


def test_conditional_writes(db, fails):
    assert db.get_with_etag("k") == (None, None)
    with fails("precondition_failed"):
        db.put_if("k", 1, "*")
    db.put_if("k", 1, None)
    _, etag = db.get_with_etag("k")
    db.put_if("k", 2, etag)
    for stale in etag, None:
        with fails("precondition_failed"):
            db.put_if("k", 3, stale)
        with fails("precondition_failed"):
            db.delete_if("k", stale)
    for broken in "", "a\r\nb":
        with fails("bad_request"):
            db.put_if("k", 3, broken)
    value, etag = db.get_with_etag("k")
    assert value == 2
    db.delete_if("k", etag)
    assert db.get("k") is None


@pytest.mark.parametrize("in_transaction", [False, True])
def test_scans_cross_pages(db, in_transaction):
    items = [(f"k{number:04}", number) for number in range(2500)]
    ops = Ops().put("a", 0).put("z", 0)
    for item in items:
        ops.put(*item)
    db.run(ops)
    source = db.begin() if in_transaction else db
    assert list(source.scan(prefix="k")) == items
    assert list(source.scan(prefix="k", reverse=True, limit=1001)) == items[::-1][:1001]
    for page_size in 1, 3, 6, 7:
        bounds = {"start": "k0010", "end": "k0016", "page_size": page_size}
        assert list(source.scan(**bounds)) == items[10:16]
        assert list(source.scan(**bounds, reverse=True)) == items[10:16][::-1]
        assert list(source.scan(**bounds, limit=4)) == items[10:14]
    assert list(source.scan(limit=0)) == list(source.scan(end="")) == []


def test_a_scan_goes_on_after_a_page_that_the_reply_limit_cut(serve, connect):
    db = connect(serve("--max-reply-size", "4KiB", "--max-value-size", "2KiB").url)
    items = [(f"k{number}", "x" * 1500) for number in range(7)]
    for item in items:
        db.put(*item)
    assert list(db.scan()) == items
    assert list(db.scan(reverse=True, limit=5)) == items[::-1][:5]


def test_a_scan_fetches_only_what_is_asked_for(db, connect, proxy):
    db.run(Ops().put("a", 1).put("b", 2).put("c", 3))
    assert next(connect(proxy.url).scan(page_size=1)) == ("a", 1)
    assert len(proxy.seen) == 1
