//! Resident memory, when deletes leave a few blocks on each of the allocator's pages.

use serde_json::json;
use tinedb_proto::ErrorCode::OutOfMemory;

use crate::fixture::{MIB, Process, eval, eventually};
use crate::session::{Session, Transport, assert_refused};

const LIMIT_MIB: usize = 128;
const RULE_BYTES: usize = (2 * LIMIT_MIB + 512) * MIB;

/// Runs `write` with `i` counting up until the server is full, and then `erase` for 19 of each 20.
/// Gives how many MiB were written.
fn fill_and_thin(session: &mut Session, bytes: usize, write: &str, erase: &str) -> usize {
    let per_mib = MIB / bytes;
    let mut run = |mib: usize, step: &str| {
        let (first, last) = (mib * per_mib, (mib + 1) * per_mib - 1);
        let prelude = format!("local size, pad = {bytes}, ('x'):rep({bytes})");
        session.txn(json!([eval(&format!("{prelude} for i = {first}, {last} do {step} end"))]))
    };
    let mut mibs = 0;
    loop {
        match run(mibs, write) {
            Ok(_) => mibs += 1,
            refused => break assert_refused(refused, OutOfMemory, "--max-memory"),
        }
    }
    (0..mibs).for_each(|mib| _ = run(mib, &format!("if i % 20 > 0 then {erase} end")).unwrap());
    mibs
}

fn await_collection(server: &Process) {
    eventually("the deleted values are freed", || {
        server.metric("memory_used_bytes") < LIMIT_MIB * MIB / 2
    });
}

#[test]
fn values_are_moved_together_so_that_the_whole_limit_stays_usable() {
    let server = Process::start(&format!("--max-memory {LIMIT_MIB}MiB"));
    let mut session = server.session(Transport::Wire);
    let mut kept = 0;
    for bytes in [2000, 3000, 4500, 7000, 9500, 14_000, 20_000, 50_000] {
        let (write, erase) = ("kv.put(`{size}:{i}`, pad)", "kv.delete(`{size}:{i}`)");
        let mibs = fill_and_thin(&mut session, bytes, write, erase);
        assert!(mibs > LIMIT_MIB / 2, "only {mibs} MiB of values of {bytes} bytes fitted");
        kept += (mibs * (MIB / bytes)).div_ceil(20);
        await_collection(&server);
        eventually("the waste is freed", || {
            server.metric("resident_memory_bytes") < server.metric("memory_used_bytes") + 180 * MIB
        });
    }
    server.assert_peak_below(RULE_BYTES);
    let count = "local n = 0 for key, value in kv.scan({}) do
        assert(value == ('x'):rep(tonumber(key:split(':')[1]))) n += 1
      end return n";
    assert_eq!(session.txn(json!([eval(count)])).unwrap(), json!([kept]));
}

#[test]
fn keys_cannot_be_moved_and_the_process_still_keeps_to_the_rule() {
    let server = Process::start(&format!("--max-memory {LIMIT_MIB}MiB"));
    let mut session = server.session(Transport::Wire);
    for bytes in [1100, 1300, 1600, 1900, 2300, 2700, 3200, 3900] {
        let (write, erase) = ("kv.put(`{size}:{i}{pad}`, 1)", "kv.delete(`{size}:{i}{pad}`)");
        fill_and_thin(&mut session, bytes, write, erase);
        await_collection(&server);
    }
    server.assert_peak_below(RULE_BYTES);
}
