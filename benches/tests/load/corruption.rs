//! Every check can fail: each case damages the data, and the run must end with the reason.

use crate::fixture::{complaint, eval, report, run, server};

const EDIT: &str = "local function edit(key, field, value)
    local row = kv.get(key); row[field] = value; kv.put(key, row)
end";

#[track_caller]
fn assert_caught(flags: &str, duration: &str, damage: &str, reasons: &[&str]) {
    let server = server();
    let flags = format!("--workload {flags} --size 10 --clients 1 --json");
    report(run(&server.url(), &format!("{flags} --duration 0s")));
    eval(&server, &format!("{EDIT}\n{damage}"));
    let message = complaint(run(&server.url(), &format!("{flags} --duration {duration}")));
    for reason in reasons {
        assert!(message.contains(reason), "after {damage}: {message}");
    }
}

#[test]
fn the_final_checks() {
    for (workload, damage, reason) in [
        ("bank", "kv.add('bank:0000003', 1)", "hold 10001, not 10000"),
        ("bank", "kv.put('bank:x', 0)", "11 accounts"),
        ("interest", "kv.delete('acct:0000003')", "9 accounts"),
        ("kv", "kv.put('key:00000003', 4)", "key:00000003 is missing, or holds another"),
        ("kv", "kv.delete('key:00000009')", "there are 9 keys"),
        ("strings", "kv.put('str:00000003', 'x')", "str:00000003 holds another string"),
        ("strings", "kv.delete('str:00000003')", "there are 9 strings"),
        ("doc-sum", "edit('doc:00000003', 'balance', 0)", "doc:00000003 does not match 0 rewrites"),
        ("doc-sum", "kv.delete('doc:00000003')", "doc:00000004 is not document 3"),
        ("doc-sum", "kv.delete('doc:00000009')", "there are 9 documents"),
        ("array", "kv.add('array:hot:1', 1)", "add up to 0, but the hot spots to 1"),
        ("array", "kv.delete('array:element:00000001')", "9 elements"),
        ("range", "kv.delete('range:member:000000000')", "has 9 members, not 10"),
        ("range", "kv.add('range:member:000000000', 1)", "add up to 91, not 90"),
        ("churn", "kv.delete('churn:item:3:0')", "9 slots have their item"),
        ("churn", "kv.put('churn:item:3:7', 1)", "11 items"),
        ("vacation-low", "edit('vacation:car:1', 'used', 1)", "customers hold 0"),
        ("vacation-low", "edit('vacation:car:1', 'used', 999)", "overbooked"),
        ("vacation-low", "edit('vacation:customer:1', 'yacht', 5)", "does not exist"),
    ] {
        assert_caught(workload, "0s", damage, &[reason]);
    }
}

#[test]
fn the_results_are_checked_during_the_run() {
    let rob = "kv.add('bank:0000003', -1)";
    let scramble = "for key in kv.scan({ prefix = 'key:' }) do kv.add(key, 1) end";
    for (workload, damage, reason) in [
        ("sum-scan", rob, "audit gave 9999, not 10000"),
        ("sum-keys", rob, "audit_by_key gave 9999"),
        ("bank-log --writes 0", rob, "replay gave 8, not 0"),
        ("interest", "kv.put('acct:0000003', 0)", "job gave 9, not 10"),
        ("kv --writes 0", scramble, "plus a multiple of 10"),
        (
            "strings",
            "for key in kv.scan({ prefix = 'str:' }) do kv.put(key, 'x') end",
            "not end with",
        ),
        ("doc-sum --no-fields", "edit('doc:00000000', 'balance', 0)", "job gave 9045, not 10045"),
        ("doc-rewrite", "kv.delete('doc:00000009')", "job gave 9, not 10"),
        ("lookup --length 3", scramble, "look_up gave 3"),
        ("array --writes 0", "kv.add('array:hot:1', 1)", "traverse gave 1"),
        ("churn --writes 0", "kv.delete('churn:item:3:0')", "read gave 9, not 10"),
    ] {
        assert_caught(workload, "250ms", damage, &[reason]);
    }
}

#[test]
fn interest_that_is_lost_or_doubled_and_a_transfer_that_is_lost() {
    let job = "kv.add('interest:jobs', 1); for key in kv.scan({ prefix = 'acct:' }) do kv.add(key, 1) end";
    let debit = "kv.add('interest:moved:acct:0000003', -5)";
    let credit = "kv.add('interest:moved:acct:0000007', 5)";
    for (damage, reason) in [
        (format!("{job} kv.add('acct:0000003', -1)"), "acct:0000003 is off by -1"),
        (format!("{job} kv.add('acct:0000003', 1)"), "acct:0000003 is off by 1"),
        // The job overwrote both balances of a transfer, so the total is still right.
        (format!("{debit} {credit} {job}"), "2 balances do not match 1 jobs"),
        (format!("{debit} kv.add('acct:0000003', -5)"), "the transfers add up to -5"),
    ] {
        assert_caught("interest", "0s", &damage, &[reason]);
    }
}

#[test]
fn each_of_the_twelve_consistency_conditions() {
    // Orders 1 to 7 are delivered, and 8 to 10 are new.
    for (damage, conditions) in [
        ("kv.add('tpcc:warehouse_ytd:1', 1)", &[1, 8][..]),
        ("kv.add('tpcc:district_ytd:1:2:', 1); kv.add('tpcc:next_order:1:3:', 1)", &[1, 2, 9]),
        ("kv.delete('tpcc:new_order:1:1:00000009')", &[3, 5, 11]),
        ("kv.delete('tpcc:line:1:1:00000009:01')", &[4, 6]),
        ("edit('tpcc:line:1:1:00000002:01', 'delivered', nil)", &[7]),
        ("edit('tpcc:account:1:1:4', 'balance', 0)", &[10, 12]),
    ] {
        let reasons: Vec<_> = conditions.iter().map(|n| format!("condition {n} fails")).collect();
        let reasons: Vec<_> = reasons.iter().map(String::as_str).collect();
        assert_caught("tpcc --warehouses 1", "0s", damage, &reasons);
    }
}
