//! Counts and caches follow the feed of commits, and a client still reads its own writes in them.

use serde_json::json;

use crate::fixture::{Db, call, race};
use crate::folder::Folder;

fn counts(db: &Db) -> [u64; 4] {
    ["modules", "detached_futures", "idempotency_records", "keys"].map(|name| db.metric(name))
}

fn change_everything(db: &Db) {
    race(4, |client| {
        let name = format!("m{client}");
        for round in 0..10 {
            db.load(&name, &format!("return {{ f = function() return {round} end }}"));
            let function = format!("{name}.f");
            assert_eq!(db.txn(json!([call(&function, json!([]))])).results(), json!([round]));
            db.txn(json!([{"op": "detach", "function": function, "args": []}])).ok();
            db.keyed(&format!("{name}-{round}"), &format!("PUT /v1/kv/{name}"), "1").done();
        }
    });
    assert_eq!(counts(db), [4, 40, 40, 4]);
    for (name, left) in [("m0", 3), ("m0", 3), ("never", 3), ("m1", 2)] {
        db.request(&format!("DELETE /v1/modules/{name}"), "").done();
        assert_eq!(db.metric("modules"), left);
    }
}

#[test]
fn the_counts_are_exact_after_each_reply_and_after_a_restart() {
    change_everything(&Db::new());
    let folder = Folder::new();
    change_everything(&folder.open());
    assert_eq!(counts(&folder.open()), [2, 40, 40, 4]);
}
