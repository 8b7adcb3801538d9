//! What `tinedb import` makes of a clean file, and that it stores all of it or nothing.

use serde_json::json;

use crate::binary::Shell;

#[test]
fn a_column_is_numbers_only_if_every_cell_is_one() {
    let shell = Shell::new();
    let table = "id,code,price,huge,long,mixed,version\n\
                 1,007,1.50,18446744073709551616,0.12345678901234567890123,5,1.10\n\
                 2,12,-3,1,0.5,n/a,2\n";
    let ran = shell.pipe(table, "import - --key n:{id}:{code} --text version");
    ran.noted(&["line 2: `code` stays text", "line 3: `mixed` stays text", "--null"]).json();
    let expected = json!({
        "1:007": { "id": 1, "code": "007", "price": 1.5, "huge": "18446744073709551616",
                   "long": "0.12345678901234567890123", "mixed": "5", "version": "1.10" },
        "2:12": { "id": 2, "code": "12", "price": -3, "huge": "1", "long": "0.5", "mixed": "n/a",
                  "version": "2" },
    });
    assert_eq!(shell.stored("n:"), expected);
}

#[test]
fn columns_and_null_describe_a_file_with_no_header() {
    let shell = Shell::new();
    let table = "AAA,\\N, as it is ,\nBBB,12,\"two\r\nlines, \"\"quoted\"\"\",\n";
    let ran = shell.pipe(table, "import - --key {code} --columns code,height,note,rest --null \\N");
    assert_eq!((&ran.json()["keys"], ran.notes()), (&json!(2), ""));
    let expected = json!({
        "AAA": { "code": "AAA", "height": null, "note": " as it is ", "rest": "" },
        "BBB": { "code": "BBB", "height": 12, "note": "two\r\nlines, \"quoted\"", "rest": "" },
    });
    assert_eq!(shell.stored(""), expected);
}

#[test]
fn json_records_are_stored_as_they_stand() {
    let shell = Shell::new();
    let records = [json!({ "ID": 1, "zip": "12", "tags": [] }), json!({ "id": "b", "n": 1.0 })];
    let expected = json!({ "1": records[0], "b": records[1] });
    shell.pipe(format!("{}\r\n\r\n{}", records[0], records[1]), "import - --key l:{id}").json();
    shell.pipe(format!("{:#}", json!(records)), "import - --key a:{id}").json();
    assert_eq!((&shell.stored("l:"), &shell.stored("a:")), (&expected, &expected));
}

#[test]
fn rows_with_the_same_key_are_reported() {
    let shell = Shell::new();
    let table = "k,n\na,1\nb,2\na,3\na,4\n";
    let report = ["2 rows have a duplicate key", "line 4: `a` is also the key of line 2"];
    shell.pipe(table, "import - --key {k} --duplicates error").failed_with(&report);
    assert_eq!(shell.stored(""), json!({}));
    for (flag, kept) in [("", 4), ("--duplicates first", 1)] {
        let summary =
            shell.pipe(table, &format!("import - --key {{k}} {flag}")).noted(&report).json();
        assert_eq!((&summary["keys"], &summary["duplicates"]), (&json!(2), &json!(2)));
        assert_eq!(shell.stored("")["a"]["n"], kept);
    }
}

#[test]
fn a_row_with_no_key_fails_the_import_unless_it_may_be_left_out() {
    let shell = Shell::new();
    let (table, line) = ("k,n\na,1\n,2\n-,3\n", "import - --key {k} --null -");
    shell.pipe(table, line).failed_with(&["line 3", "`k`", "--skip-keyless"]);
    let summary = shell.pipe(table, &format!("{line} --skip-keyless")).noted(&["line 3"]).json();
    assert_eq!((&summary["keys"], &summary["keyless"]), (&json!(1), &json!(2)));
}

#[test]
fn a_bad_file_names_its_line_and_stores_nothing() {
    let shell = Shell::new();
    let long_key = format!("id,n\n1,1\n{},2\n", "k".repeat(5000));
    for (content, flags, phrases) in [
        ("id,n\n1,\"a\nb\"\n\n2,b,c\n", "--key {id}", &["line 5", "2 columns", "has 3"][..]),
        ("id,n\r\n1,a\r\n2\r\n", "--key {id}", &["line 3", "has 1"]),
        ("id,n\n1,\"a\n2,b\n", "--key {id}", &["line 2", "never closed", "--no-quotes"]),
        ("id,n,n\n1,2,3\n", "--key {id}", &["line 1", "two columns are named `n`"]),
        ("1,a\n2,b\n", "--key {id}", &["`id`", "--columns"]),
        ("id,n\n1,a\n", "", &["--key"]),
        ("id,n\n1,a\n", "--key {id} --text m", &["--text", "`m`"]),
        (&long_key, "--key {id}", &["line 3", "4096 bytes"]),
        ("", "--key {id}", &["nothing in it"]),
        (",,\n", "--key {id}", &["no rows"]),
        ("PK\x03\x04", "--key {id}", &["spreadsheet"]),
        ("{\"id\":1}\n{\"id\":2,}\n", "--key {id}", &["line 2", "invalid JSON"]),
        ("{\"id\":1}\n{\"id\":18446744073709551616}", "--key {id}", &["line 2", "64 bits"]),
        ("{\"id\":1}\n{\"id\":[2]}\n", "--key {id}", &["line 2", "an array"]),
        ("{\"id\":1}\n", "--key {id} --null x", &["--null"]),
        ("{\"key\":\"a\",\"value\":1}\n{\"id\":1}\n", "", &["line 2", "--key"]),
        ("{\"key\":\"a\",\"value\":null}\n", "", &["line 1", "null"]),
    ] {
        shell.pipe(content, &format!("import - {flags}")).failed_with(phrases);
    }
    assert_eq!(shell.stored(""), json!({}));
}

#[test]
fn a_file_larger_than_a_request_is_one_transaction() {
    let shell = Shell::with(|config| {
        (config.limits.request_bytes, config.limits.value_bytes) = (20_000, 1000);
    });
    let rows: String = (0..5000).map(|number| format!("{number:04},some text\n")).collect();
    let too_large = format!("id,text\n{rows}last,{}\n", "x".repeat(1000));
    shell.pipe(too_large, "import - --key {id}").failed_with(&["line 5002", "--max-value-size"]);
    assert_eq!(shell.stored(""), json!({}));

    let ran = shell.pipe(format!("id,text\n{rows}"), "import - --key {id} --text id");
    assert_eq!((&ran.json()["keys"], ran.notes()), (&json!(5000), ""));
    assert_eq!(shell.stored("").as_object().unwrap().len(), 5000);
}
