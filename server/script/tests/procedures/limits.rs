//! No procedure outlasts its time-out, or exhausts memory or the native stack.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use tinedb_proto::ErrorCode::{LimitExceeded, OutOfMemory, ProcedureError, Timeout};
use tinedb_script::to_proto_error;

use crate::fixture::{Fixture, assert_error, json, main_of, with_functions, within};

/// Left alone, each of these would run for hours or for ever.
const ENDLESS: &[&str] = &[
    "while true do end",
    "while true do pcall(function() while true do end end) end",
    "while true do txn.try(function() while true do end end) end",
    "local function again() xpcall(function() while true do end end, again) again() end again()",
    "for _ in type do end",
    "while true do pcall(txn.sleep, math.huge) end",
    "('a'):rep(200):match(('a*'):rep(30) .. 'b')",
    "table.sort(table.create(1e5, ('x'):rep(1e7)), function(a, b) return a < b end) while true do end",
    "local s = ('x'):rep(1e7) local t = {} for i = 1, 1e5 do t[i] = if i % 2 == 0 then s else 'x' end t[1] = s .. 'y' while true do table.sort(t) end",
    "local m = { __eq = table.maxn } local big = setmetatable(table.create(1e6, 1), m) table.find(table.create(1e6, setmetatable({}, m)), big) while true do end",
    "local big = setmetatable(table.create(1e6, 1), { __tostring = table.maxn }) string.format(('%*'):rep(9e5), unpack(table.create(9e5, big)))",
    "local t = table.create(4e6, 1 / 3) while true do table.concat(t) end",
    "table.move({}, 1, 2^24, 2^30, table.create(1e6, 1)) while true do end",
    "local a = ('x'):rep(5e7) local b = a .. 'y' while true do local _ = a < b end",
];

#[test]
fn a_time_out_stops_anything_and_writes_nothing() {
    let fixture = Fixture::with(2, |_| {});
    for endless in ENDLESS {
        for call in ["M.spin()", "pcall(function() txn.fork(M.spin):join() end)"] {
            let source =
                with_functions(&format!("function M.spin() kv.put('k', 1); {endless} end"), call);
            fixture.runtime.compile("m", &source).unwrap();
            let error = fixture.call(&within(100), &source, &[]).unwrap_err();
            assert_eq!(error.code, Timeout, "{error} in {endless}");
        }
    }
    assert_eq!(fixture.get("k"), "null");
    assert_eq!(
        fixture.run(&with_functions("M.echo = tostring", "return txn.map(M.echo, { 1, 2 })")),
        r#"["1","2"]"#
    );
}

#[test]
fn a_time_out_does_not_wait_for_a_module_to_load() {
    // Its top-level code ends when the heap is said to be full, and nothing else lets it.
    static USED_BYTES: AtomicUsize = AtomicUsize::new(0);
    let fixture = Fixture::with(1, |config| {
        config.top_level_limit = Duration::from_secs(3600);
        config.heap.used_bytes = || USED_BYTES.load(Relaxed);
        config.heap.ceiling_bytes = 1 << 30;
    });
    let load = |limit_ms| {
        let compile = |txn: &mut _| fixture.runtime.compile_in(txn, "m", "while true do end");
        to_proto_error(&fixture.store.transact_with(&within(limit_ms), compile).unwrap_err())
    };
    assert_error(&load(20), Timeout, "timeout_ms");
    USED_BYTES.store(usize::MAX, Relaxed);
    assert_error(&load(60_000), OutOfMemory, "--max-memory");
}

#[test]
fn what_would_loop_without_an_interrupt_is_linear_or_refused() {
    let fixture = Fixture::new();
    fixture.assert_results(&[
        ("return ('a'):rep(2e6):find(('a'):rep(1e6) .. 'b', 1, true)", "null"),
        ("return ('a'):rep(2e6):find(('a'):rep(1e6) .. 'b')", "null"),
        ("return #('a'):rep(2e6):split(('a'):rep(1e6) .. 'b')", "1"),
        ("return string.rep('', 2^31 - 1)", "\"\""),
    ]);
    fixture.assert_errors(
        ProcedureError,
        &[
            ("table.move({}, 1, 2^31 - 2, 2)", "table.move takes at most"),
            ("('a'):rep(1e6):gsub('[' .. ('b'):rep(1e6) .. 'a]*', '')", "[sets] are too long"),
            ("('a'):rep(2^24 + 1):upper()", "--max-value-size"),
            ("('a'):rep(2^24 + 1):match('%w*')", "--max-value-size"),
            ("utf8.len(('a'):rep(2^24 + 1))", "--max-value-size"),
            ("string.pack('c200000000', '')", "--max-value-size"),
            ("string.unpack((' '):rep(2^21), '')", "a format has at most"),
            ("math.max(unpack(table.create(1e5, ('0'):rep(1e7))))", "pass fewer"),
            (
                "string.format(('%d'):rep(1e5), unpack(table.create(1e5, ('0'):rep(1e7))))",
                "pass fewer",
            ),
        ],
    );
}

#[test]
fn running_out_of_memory_cannot_be_caught_and_harms_no_later_call() {
    let fixture = Fixture::with(1, |config| config.limits.procedure_memory_bytes = 4 << 20);
    fixture.put("wide", &format!("[{}0]", "0,".repeat(500_000)));
    for hog in [
        "local t = {} while true do t = { t } end",
        "local s = 'x' while true do s ..= s end",
        "string.rep('x', 1e9)",
        "table.create(1e7)",
        "buffer.create(1e9)",
        "kv.get('wide')",
        "local s = ('x'):rep(1e6) while true do txn.fork(M.idle, s) end",
    ] {
        for call in [
            "M.hog()",
            "pcall(M.hog)",
            "xpcall(M.hog, M.hog)",
            "txn.try(M.hog)",
            "txn.fork(M.hog):join()",
        ] {
            let error = fixture.fail(&with_functions(
                &format!("function M.idle() end function M.hog() {hog} end"),
                call,
            ));
            assert_error(&error, LimitExceeded, "--max-procedure-memory");
        }
    }
    fixture.assert_errors(
        LimitExceeded,
        &[("\n\nlocal _ = table.create(1e7)", "m:3: the procedure needs more memory")],
    );
    let wide = [fixture.store.get("wide").unwrap()];
    assert_error(
        &fixture.call(&within(60_000), &main_of(""), &wide).unwrap_err(),
        LimitExceeded,
        "--max-procedure-memory",
    );
    fixture
        .assert_results(&[("for i = 1, 1000 do local _ = ('x'):rep(1e5) .. i end return 1", "1")]);
}

/// Each of these calls `f` through a native frame.
const CALLBACKS: &[&str] = &[
    "error(select(2, pcall(f)), 0)",
    "assert(txn.try(f))",
    "table.sort({ 1, 2 }, f)",
    "('x'):gsub('x', f)",
    "local _ = setmetatable({}, { __index = f }).x",
    "local _ = `{setmetatable({}, { __tostring = f })}`",
    "for _ in f do end",
];

fn on_a_small_stack(test: impl FnOnce() + Send) {
    thread::scope(|scope| {
        thread::Builder::new()
            .stack_size(256 << 10)
            .spawn_scoped(scope, test)
            .unwrap()
            .join()
            .unwrap()
    });
}

#[test]
fn endless_recursion_is_an_error() {
    on_a_small_stack(|| {
        let fixture = Fixture::new();
        for callback in CALLBACKS.iter().chain(&["f()"]) {
            assert_error(
                &fixture.fail(&main_of(&format!("local function f() {callback} end f()"))),
                ProcedureError,
                "stack overflow",
            );
        }
    });
}

#[test]
fn two_hundred_futures_nest_on_one_thread_each_deep_in_callbacks() {
    let functions = "function M.descend(levels)
        local depth, result = 0, nil
        local function f()
          depth += 1
          if depth < 90 then txn.try(string.gsub, 'x', 'x', f)
          else result = if levels == 0 then 0 else txn.fork(M.descend, levels - 1):join() + 1 end
        end
        f()
        return result
      end";
    on_a_small_stack(|| {
        let source = with_functions(functions, "return M.descend(200)");
        let committed =
            Fixture::with(1, |_| {}).call(&within(60_000).max_depth(200), &source, &[]).unwrap();
        assert_eq!(committed.value, json("200"));
    });
}
