//! A procedure survives the failure of any one of its allocations.
//!
//! Debug builds compile Luau with its assertions, which check its tables and, when a VM is
//! closed, that no byte has leaked.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::thread;

use tinedb_proto::ErrorCode::{LimitExceeded, OutOfMemory};
use tinedb_stm::Options;

use crate::fixture::{Fixture, assert_error, main_of, with_functions};

const FUNCTIONS: &str = "
    function M.part(n, list) kv.put('part', n) return { n = n, list = list, text = ('x'):rep(600 + n) } end
    function M.refuse(n) kv.put('refused', n) txn.abort({ n = n, text = ('y'):rep(600) }) end
    function M.deep(n) return if n == 0 then 0 else 1 + select(2, assert(pcall(M.deep, n - 1))) end";

/// Each is the body of a loop over `i`, and gives a value that the loop keeps.
const ROUNDS: &[&str] = &[
    "kv.put('new', { i, { f = 1.5 }, ('v'):rep(i * 40) }) kv.add('count', 1) kv.delete('key:0')
     return { kv.get('new'), kv.get('document'), kv.get('big') }",
    "local seen = {}
     for key, value in kv.scan({ prefix = 'key:' }) do seen[key .. i] = value end
     for _, value in kv.scan({ prefix = 'key:', reverse = true }) do table.insert(seen, value) end
     return { #seen, #kv.split({ prefix = 'key:' }, 2) > 0, kv.scan() ~= nil }",
    "local seen = {}
     for n = 1, 5 do kv.put('row:' .. i * 5 + n, { a = ('a'):rep(i * 9 + n), b = { n }, ['c' .. i] = n }) end
     for _, row in kv.scan({ prefix = 'row:' }) do table.insert(seen, row) end
     for _, row in kv.scan({ prefix = 'stored:' }) do table.insert(seen, { row.a, row.b }) end
     for _, row in kv.scan({ prefix = 'stored:', fields = { 'a', 'b' } }) do table.insert(seen, row) end
     kv.delete_range({ prefix = 'row:' })
     return seen",
    "local future = txn.fork(M.part, i, { 1, 2 })
     return { txn.map(M.part, { i }), { txn.join_any({ future }) } }",
    "local _, failure = txn.try(M.refuse, i)
     local _, caught = pcall(kv.add, 'document', 1)
     local _, handled = xpcall(error, function(it) return { it, ('z'):rep(2000) } end, { i })
     return { failure.value, tostring(caught), handled, txn.try(M.deep, i) }",
    "local text = ('word' .. i .. ' '):rep(i * 20)
     local bytes = buffer.fromstring(text)
     return { text:upper():gsub('%w+', '<%0>'), #text:split(' '), `{text}{i}`, ('%q'):format(text),
       table.concat(text:split('or'), '-'), buffer.tostring(bytes), #string.pack('s', text) }",
    "local list, map = {}, {}
     for j = 1, i * 10 do table.insert(list, j) map['k' .. j] = j map[j * 3] = j end
     table.sort(list, function(a, b) return a > b end)
     return { table.move(list, 1, #list, 20, table.clone(list))[25], table.pack(unpack(list)).n, list }",
    "local list = table.create(200, i) list.name = i
     for j = 41, 200 do list[j] = nil end
     for j = 1, 40 do list['k' .. j] = j end
     list[150] = 1
     local sum = 0 for _, value in list do sum += value end
     return { sum, function() return list end ~= nil, table.create(70 + i, i) }",
    "local text = json.encode({ i, kv.get('document'), ('j'):rep(i * 100) })
     print(text, { i })
     return { json.decode(text), time.parse(time.format(i)), (pcall(require, 'absent')) }",
    "local shrunk = {}
     for n = 1, 4 do
       local list = table.create(200, n) for j = 41, 200 do list[j] = nil end list.name = n
       shrunk[n] = list
     end
     filler[-i] = shrunk
     return #shrunk[4]",
];

/// Luau takes small objects from pages, and only a new page can fail. Filling the pages by
/// different amounts first makes different objects the ones that need a page.
const FILLERS: &[usize] = &[0, 97, 211];

/// How often the heap will still be said to have room.
static SUCCESSES_LEFT: AtomicI64 = AtomicI64::new(i64::MAX);
static STAYS_FULL: AtomicBool = AtomicBool::new(false);

fn used_bytes() -> usize {
    let left = SUCCESSES_LEFT.fetch_sub(1, Relaxed);
    if left == 0 || (left < 0 && STAYS_FULL.load(Relaxed)) { usize::MAX } else { 0 }
}

fn source(round: &str, filler: usize) -> String {
    let body = format!(
        "local filler, kept = {{}}, {{}}
         for i = 1, {filler} do filler[i] = {{ i, [i .. ''] = function() return i end }} end
         local function round(i) {round} end
         for i = 1, 12 do kept[i] = round(i) end
         kv.put('done', true)
         return kept"
    );
    with_functions(FUNCTIONS, &body)
}

#[test]
fn each_allocation_in_turn_fails() {
    let fixture = Fixture::with(1, |config| {
        config.heap.used_bytes = used_bytes;
        config.heap.ceiling_bytes = 1 << 40;
    });
    (1..30).for_each(|n| fixture.put(format!("key:{n}"), &n.to_string()));
    fixture.put("document", r#"{"floats":[1.0,2.0],"empty":[],"rows":[{"a":null},{"b":"c"}]}"#);
    (1..40)
        .for_each(|n| fixture.put(format!("stored:{n}"), &format!(r#"{{"a":"{n}","b":[1.0]}}"#)));
    fixture.put("big", "[9007199254740993]");
    let call = |source: &str, successes| {
        fixture.store.transact(|txn| txn.delete("done")).unwrap();
        SUCCESSES_LEFT.store(successes, Relaxed);
        let outcome = fixture.call(&Options::new(), source, &[]).map(|committed| committed.value);
        (outcome, SUCCESSES_LEFT.swap(i64::MAX, Relaxed) < 0)
    };

    for (round, filler) in ROUNDS.iter().flat_map(|it| FILLERS.iter().map(move |by| (it, *by))) {
        let source = source(round, filler);
        let expected =
            call(&source, i64::MAX).0.unwrap_or_else(|error| panic!("{error} in {round}"));
        let mut failures = 0;
        for successes in 0.. {
            STAYS_FULL.store(successes % 2 == filler as i64 % 2, Relaxed);
            // A new thread starts with no VM, so each turn allocates as the one before did.
            let turn = || {
                let (outcome, was_refused) = call(&source, successes);
                match outcome {
                    // The engine runs a transaction again if a future ran out of memory.
                    Ok(value) => assert_eq!(value, expected, "after {successes} in {round}"),
                    Err(error) => {
                        assert_eq!(error.code, OutOfMemory, "{error} after {successes} in {round}");
                        assert_eq!(fixture.get("done"), "null");
                        failures += 1;
                    }
                }
                assert_eq!(call(&source, i64::MAX).0.as_ref(), Ok(&expected), "{round}");
                was_refused
            };
            if !thread::scope(|scope| scope.spawn(turn).join().unwrap()) {
                break;
            }
        }
        assert!(failures >= 5, "only {failures} allocations failed in {round}");
    }
}

#[test]
fn a_table_that_shrinks_at_the_memory_limit_harms_nothing() {
    let source = main_of(
        "local last = 0
         while true do
           local t = table.create(200, 1) for i = 41, 200 do t[i] = nil end t.prev = last last = t
         end",
    );
    for limit_kib in (256..1024).step_by(16) {
        let fixture =
            Fixture::with(1, |config| config.limits.procedure_memory_bytes = limit_kib << 10);
        for _ in 0..3 {
            assert_error(&fixture.fail(&source), LimitExceeded, "--max-procedure-memory");
        }
        fixture.assert_results(&[("return #table.create(200, 1)", "200")]);
    }
}
