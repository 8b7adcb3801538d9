import pickle
import traceback

import pytest
from tinedb import Error, Module, Ops

SHOP = """local shop = {}
function shop.hold(seat, user)
  print("holding", seat)
  if kv.get(seat) then txn.abort({ held_by = kv.get(seat) }) end
  kv.put(seat, user)
  return { seat, user }
end
function shop.broken()
  print("about to fail")
  error("boom")
end
return shop -- é
"""


def test_a_tree_of_operations(db):
    db.put("a", 10)
    done = db.run(
        Ops()
        .fork("debit", Ops().check("a", min=5, max=10).add("a", -5))
        .try_(Ops().put("undone", 1).check("a", equals=None))
        .try_(Ops().check("b", exists=False).put("b", 5))
        .join("debit")
        .scan(reverse=True, limit=5),
    )
    _, failed, passed, joined, items = done.results
    assert failed["error"]["code"] == "check_failed"
    assert (passed, joined) == ({"ok": [None, None]}, [None, 5])
    assert items == [{"key": "b", "value": 5}, {"key": "a", "value": 5}]
    assert (done.stats.attempts, done.stats.futures) == (1, 1)
    assert db.run(Ops().delete("a"), ordering="weak").version > done.version


def test_a_failure_undoes_everything_and_names_its_operation(db, fails):
    with fails("check_failed") as caught:
        db.run(Ops().put("a", 1).fork("f", Ops().get("a").check("a", min=2)))
    assert caught.value.op == [1, 1]
    assert db.get("a") is None


def test_ops_keep_the_value_as_it_was_given(db):
    ops, row = Ops(), {}
    for row["n"] in range(2):
        ops.put(f"k{row['n']}", row)
    db.run(ops)
    assert dict(db.scan()) == {"k0": {"n": 0}, "k1": {"n": 1}}


def test_options_reach_the_server(db, fails):
    with fails("bad_request"):
        db.run(Ops().put("a", 1), read_only=True)
    with fails("bad_request"):
        db.run(Ops(), ordering="sideways")
    with fails("bad_request"):
        db.begin(read_only=True).put("a", 1)
    with fails("timeout"):
        db.run(Ops().eval("return { main = function() txn.sleep(20000) end }"), time_limit=0.05)


def test_modules(db, fails):
    assert db.load("a shop#?", SHOP) == Module("a shop#?", ["broken", "hold"], [])
    assert db.modules() == [Module("a shop#?", ["broken", "hold"])]
    assert db.get_module("a shop#?") == SHOP
    db.delete_module("a shop#?")
    with fails("not_found"):
        db.get_module("a shop#?")
    (warning,) = db.load("typo", "return { f = function() return kv.gte('a') end }").warnings
    assert "gte" in warning


def test_procedures_give_results_output_and_their_abort_value(db, fails):
    db.load("shop", SHOP)
    assert db.call("shop.hold", "seat:1", 7) == ["seat:1", 7]
    assert db.run(Ops().call("shop.hold", "seat:2", 7)).output == ["holding\tseat:2"]
    assert db.begin().run(Ops().call("shop.hold", "seat:3", 7)).output == ["holding\tseat:3"]
    assert db.eval("return { main = function(a, b) return a + b end }", 1, 2) == 3
    with fails("aborted") as caught:
        db.call("shop.hold", "seat:1", 8)
    assert caught.value.value == {"held_by": 7}


def test_an_error_has_the_traceback_and_survives_pickling(db, fails):
    db.load("shop", SHOP)
    with fails("procedure_error") as caught:
        db.call("shop.broken")
    for error in caught.value, pickle.loads(pickle.dumps(caught.value)):
        assert (error.traceback, error.output) == (["shop:10 in broken"], ["about to fail"])
        assert "shop:10 in broken" in "".join(traceback.format_exception(error))
        assert str(error) == "procedure_error: shop:10: boom"


def test_a_detached_call_takes_effect_where_it_is_joined(db):
    db.load("shop", SHOP)
    (handle,) = db.run(Ops().detach("shop.hold", "seat:1", 7)).results
    assert db.get("seat:1") is None
    assert db.run(Ops().join_detached(handle).get("seat:1")).results == [["seat:1", 7], 7]


def test_a_dry_run_gives_its_writes_and_commits_nothing(db):
    ops = Ops().add("n", 2).delete("a")
    assert db.run(ops, dry_run=True).writes == [("a", None), ("n", 2)]
    assert db.get("n") is None
    assert db.run(ops).writes is None


def test_a_check_can_wait(db):
    acquire = Ops().check("permits", min=1, wait=True).add("permits", -1)
    with pytest.raises(Error) as raised:
        db.run(acquire, time_limit=0.05)
    assert raised.value.code == "timeout"
    db.put("permits", 3)
    assert db.run(acquire).results == [None, 2]
