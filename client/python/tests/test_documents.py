"""Patches, and the calls on whole ranges."""

import pytest
from tinedb import Ops


@pytest.fixture(params=["client", "transaction"])
def source(db, request):
    for number in range(5):
        db.put(f"user:{number}", {"age": number, "a,b": True, "name": "Ann"})
    return db.begin() if request.param == "transaction" else db


def test_a_patch_changes_only_its_members(source):
    source.patch("user:1", {"name": None, "home": {"city": "Oslo"}})
    assert source.get("user:1") == {"age": 1, "a,b": True, "home": {"city": "Oslo"}}


def test_a_patch_can_be_conditional(db, fails):
    db.patch_if("k", {"a": 1}, None)
    _, etag = db.get_with_etag("k")
    db.patch_if("k", {"b": 2}, etag)
    with fails("precondition_failed"):
        db.patch_if("k", {"c": 3}, etag)
    assert db.get("k") == {"a": 1, "b": 2}


def test_ranges_are_counted_and_deleted(source, fails):
    assert (source.count(), source.count("user:", start="user:3"), source.count("x")) == (5, 2, 0)
    assert source.delete_range("user:", limit=1, reverse=True) == 1
    assert source.delete_range(end="user:2") == 2
    assert [key for key, _ in source.scan()] == ["user:2", "user:3"]
    with fails("bad_request"):
        source.delete_range()


def test_a_scan_gives_only_what_is_asked_for(source, fails):
    found = list(source.scan(fields=["age", "a,b"], page_size=2))
    assert found == [(f"user:{number}", {"age": number, "a,b": True}) for number in range(5)]
    assert list(source.scan(fields=[], limit=1)) == [("user:0", {})]
    assert list(source.scan(keys_only=True, limit=1)) == [("user:0", None)]
    assert source.run(Ops().scan(keys_only=True, limit=1)).results == [[{"key": "user:0"}]]
    with fails("bad_request"):
        source.scan(fields="age")
