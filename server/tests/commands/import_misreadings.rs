//! Ordinary files that could be misread in silence. Each gives the clean file's result, or a note
//! or a refusal that names the line, the cause and the flag.

use serde_json::{Value, json};

use crate::binary::{Ran, Shell};

/// Imports `content` under a prefix of its own, and gives what was stored there.
fn import_as(shell: &Shell, content: &str, key: &str, flags: &str) -> (Ran, Value) {
    let prefix = format!("{:x}:", fastrand::u128(..));
    (shell.pipe(content, &format!("import - --key {prefix}{key} {flags}")), shell.stored(&prefix))
}

fn import(shell: &Shell, content: &str, flags: &str) -> (Ran, Value) {
    import_as(shell, content, "{id}", flags)
}

/// The member `n` of each row, from an import whose notes have these phrases, or that has no notes.
#[track_caller]
fn column(shell: &Shell, content: &str, flags: &str, phrases: &[&str]) -> Value {
    let (ran, stored) = import(shell, content, flags);
    ran.noted(phrases).json();
    assert!(!phrases.is_empty() || ran.notes().is_empty(), "{}", ran.notes());
    stored.as_object().unwrap().values().map(|row| row["n"].clone()).collect()
}

#[track_caller]
fn refused(shell: &Shell, content: &str, flags: &str, phrases: &[&str]) {
    let (ran, stored) = import(shell, content, flags);
    ran.failed_with(phrases);
    assert_eq!(stored, json!({}));
}

#[test]
fn an_empty_cell_does_not_retype_its_column() {
    let shell = &Shell::new();
    assert_eq!(column(shell, "id,n\n1,10\n2,\n3,", "", &[]), json!([10, null, null]));
    assert_eq!(column(shell, "id,n\n1,\"\"\n2, \n3,0.5", "", &[]), json!([null, null, 0.5]));
    assert_eq!(column(shell, "id;n\n1;\n2;1,5", "", &[]), json!([null, 1.5]));
    assert_eq!(column(shell, "id,n\n1,a\n2,", "", &[]), json!(["a", ""]));
    assert_eq!(column(shell, "id,n\n,(kg)\n1,5", "--skip-keyless", &["line 2"]), json!([5]));
}

#[test]
fn numbers_that_stay_text_get_a_note() {
    let shell = &Shell::new();
    let sparse = "id,n\n1,NA\n2,NA\n3,5";
    column(shell, sparse, "", &["line 2", "stays text", "--null NA"]);
    assert_eq!(column(shell, sparse, "--null NA", &[]), json!([null, null, 5]));
    column(shell, "id,n\n1,a\n2,\\N", "", &["line 3", "--null '\\N'"]);
    for amount in ["$5.00", "5 kg", "12%", "(7.5)", "−3", "3-", ".5"] {
        let content = format!("id,n\n1,{amount}");
        assert_eq!(column(shell, &content, "", &["line 2", "--text n"]), json!([amount]));
    }
    column(shell, "id,n,zip,day\n1,Elm St,01234,2024-01-31", "", &[]);
}

#[test]
fn booleans_get_a_note_and_a_flag() {
    let shell = &Shell::new();
    for [yes, no] in [["true", "false"], ["TRUE", "False"], ["yes", "no"], ["t", "f"], ["Y", "N"]] {
        let content = format!("id,n\n1,{yes}\n2,{no}\n3,");
        assert_eq!(column(shell, &content, "", &["line 2", "--boolean n"]), json!([yes, no, ""]));
        assert_eq!(column(shell, &content, "--boolean n", &[]), json!([true, false, null]));
        assert_eq!(column(shell, &content, "--text n", &[]), json!([yes, no, ""]));
    }
    assert_eq!(column(shell, "id,n\n1,1\n2,0", "--boolean n", &[]), json!([true, false]));
    column(shell, "id,n\n1,F\n2,M\n3,NO", "", &[]);
    refused(shell, "id,n\n1,true\n2,maybe", "--boolean n", &["line 3", "`maybe`", "--null"]);
    refused(shell, "id,n\n1,true", "--boolean n --text n", &["--boolean", "`n`"]);
}

#[test]
fn a_code_that_looks_like_a_number_stays_text_or_gets_a_note() {
    let shell = &Shell::new();
    let quoted = "id,n\n1,\"12E3\"\n2,\"4711\"";
    assert_eq!(column(shell, quoted, "", &["line 2", "stays text"]), json!(["12E3", "4711"]));
    for content in [quoted.replace('"', ""), quoted.replace("12E3", "12")] {
        column(shell, &content, "", &["line 2", "--text n"]);
        assert_eq!(column(shell, &content, "--text n", &[])[1], "4711");
    }
    assert_eq!(
        column(shell, "id,n\n\"1\",\"1.5E+03\"\n\"2\",\"0.5\"", "", &[]),
        json!([1500.0, 0.5])
    );
}

#[test]
fn whole_numbers_written_as_floats_give_the_keys_of_integers() {
    let shell = &Shell::new();
    let (ran, stored) = import(shell, "id,n\n1.0,5.0", "");
    ran.noted(&["line 2", "--text id", "--integer n"]);
    assert_eq!(stored, json!({ "1": { "id": 1, "n": 5.0 } }));
    assert_eq!(column(shell, "id,n\n1.0,5.0\n2.0,", "--integer id,n", &[]), json!([5, null]));
    for content in ["id;n\n1,0;a\n", "id,n\n1.00,a\n", "{\"id\":1.0,\"n\":\"a\"}"] {
        assert_eq!(import(shell, content, "").1["1"]["n"], "a", "{content}");
    }
    let large = format!("1{}", "0".repeat(20));
    assert!(import(shell, &format!("{{\"id\":{large}}}"), "").1.get(large).is_some());
    assert_eq!(import(shell, "id,n\n1.0,a", "--text id").1["1.0"]["id"], "1.0");
    let (ran, stored) = import(shell, "id,n\n1.0,a\n1.1,b", "");
    ran.noted(&["line 2", "as it is written"]);
    assert_eq!(stored["1.0"]["n"], "a");
    column(shell, "id,n\n1.23457E+11,a", "", &["line 2", "--integer id"]);
    assert_eq!(column(shell, "id,n\n1,5.00", "", &[]), json!([5.0]));
    refused(shell, "id,n\n1,5.0\n2,5.5", "--integer n", &["line 3", "`5.5`"]);
}

#[test]
fn files_that_were_joined_give_the_clean_result() {
    let shell = &Shell::new();
    let clean = json!({ "1": { "id": 1, "n": 5 }, "2": { "id": 2, "n": 6 } });
    for [first, second] in [
        ["id,n\n1,5\n", "id,n\n2,6\n"],
        ["id,n\r\n1,5", "id,n\r\n2,6"],
        ["\"id\",\"n\"\n1,5\n", "\"id\",\"n\"\n2,6\n"],
        ["id,n\n1,5\n", "2,6\n"],
        ["{\"id\":1,\"n\":5}\n", "{\"id\":2,\"n\":6}\n"],
        ["[{\"id\":1,\"n\":5}]", "[{\"id\":2,\"n\":6}]"],
    ] {
        let (ran, stored) = import(shell, &format!("\u{feff}{first}\u{feff}{second}"), "");
        assert_eq!(stored, clean, "{first:?}: {}", ran.notes());
    }
    let single = import(shell, "\u{feff}id\n1\n\u{feff}id\n2\n", "").1;
    assert_eq!(single, json!({ "1": { "id": 1 }, "2": { "id": 2 } }));
    for second in ["n,id\n6,2", "\u{feff}id,other\n2,6"] {
        refused(shell, &format!("id,n\n1,5\n{second}"), "", &["line 3", "another header"]);
    }
}

#[test]
fn quotes_that_swallow_rows_get_a_note() {
    let shell = &Shell::new();
    for delimiter in ["\t", ",", ";"] {
        let content = "id|n\n1|\"big\n2|small\n3|5\"".replace('|', delimiter);
        column(shell, &content, "", &["line 2", "3 lines", "--no-quotes"]);
        assert_eq!(column(shell, &content, "--no-quotes", &[]), json!(["\"big", "small", "5\""]));
    }
    refused(shell, "id\tn\tm\n1\t\"a\tb\n2\tc\t5\"\n", "", &["line 2", "--no-quotes"]);
    assert_eq!(column(shell, "id\tn\n1\t\"two\nlines\"", "", &[]), json!(["two\nlines"]));
}

#[test]
fn backslash_escapes_are_read_by_the_flag_that_the_message_names() {
    let shell = &Shell::new();
    for (cell, meant) in [
        (r#""a 5\" nail""#, r#"a 5" nail"#),
        (r#""5\"""#, r#"5""#),
        (r#""a\",b""#, r#"a",b"#),
        (r#""\"C:\temp\\\"""#, r#""C:\temp\""#),
        (r#"a 5\" nail"#, r#"a 5" nail"#),
        (r"a\,b", "a,b"),
    ] {
        let content = format!("id,n\n1,{cell}\n2,x\n");
        let (ran, _) = import(shell, &content, "");
        ran.noted(&["line 2", "--backslash-escapes"]);
        assert!(!ran.notes().contains("--no-quotes"), "{}", ran.notes());
        assert_eq!(column(shell, &content, "--backslash-escapes", &[]), json!([meant, "x"]));
    }
    assert_eq!(column(shell, "id,n\n1,\"C:\\dir\\\"\n", "", &[]), json!(["C:\\dir\\"]));
    let dump = "id\tn\n1\ta\\\nb\n2\t\\N\n";
    assert_eq!(column(shell, dump, "--backslash-escapes --null \\N", &[]), json!(["a\nb", null]));
}

#[test]
fn a_row_of_totals_gets_a_note() {
    let shell = &Shell::new();
    let content = "id,n\na,1\nb,2\nTotal,3\n";
    column(shell, content, "", &["line 4", "--skip-last 1"]);
    assert_eq!(column(shell, content, "--skip-last 1", &[]), json!([1, 2]));
    refused(shell, "id,n\na,1\n(1 row)\n", "", &["line 3", "--skip-last"]);
    assert_eq!(column(shell, "id,n\na,1\n(1 row)\n", "--skip-last 1", &[]), json!([1]));
}

#[test]
fn a_key_takes_nested_members_and_padding() {
    let shell = &Shell::new();
    let record = r#"{"user":{"id":1,"tags":["a"]},"a.b":"dotted","a":{"b":"nested"}}"#;
    for (template, key) in
        [("{user.id}", "1"), ("{user.tags.0}:{user.id:03}", "a:001"), ("{a.b}", "dotted")]
    {
        assert!(import_as(shell, record, template, "").1.get(key).is_some(), "{template}");
    }
    refused(shell, record, "", &["line 1", "{user.id}"]);
    import_as(shell, record, "{user}", "").0.failed_with(&["an object", "{user.id}"]);

    let (ran, stored) = import_as(shell, "id\n7\n1234567\n", "{id:06}", "");
    ran.noted(&["line 3", "more digits"]);
    assert_eq!(stored, json!({ "000007": { "id": 7 }, "1234567": { "id": 1_234_567 } }));
    import_as(shell, "id\n7\n-1\n", "{id:06}", "").0.failed_with(&["line 3", "`-1`", "pad"]);
    import_as(shell, "id\n7\n", "{id:>6}", "").0.failed_with(&["{id:06}"]);
}

#[test]
fn records_inside_an_object_are_read_by_the_flag_that_the_message_names() {
    let shell = &Shell::new();
    let page = r#"{"count":2,"data":[{"id":1,"n":5},{"id":2,"n":6}],"next":{"a":["]"]}}"#;
    for (content, path) in
        [(page.to_owned(), "data"), (format!("{{\"body\":{page}}}"), "body.data")]
    {
        let flag = format!("--records {path}");
        refused(shell, &content, "", &["line 1", &flag]);
        refused(shell, &content, "--skip-keyless", &["line 1", &flag]);
        assert_eq!(column(shell, &content, &flag, &[]), json!([5, 6]));
    }
    refused(shell, page, "--records rows", &["line 1", "`rows`"]);
    refused(shell, page, "--records count", &["line 1", "an array"]);
    refused(shell, &page[..page.len() - 1], "--records data", &["the file ends"]);

    let (scan, other) = (shell.run("scan"), Shell::new());
    other.pipe(scan.text(), "import -").failed_with(&["--records items"]);
    other.pipe(scan.text(), "import - --records items").json();
    assert_eq!(other.stored(""), shell.stored(""));
}

#[test]
fn what_is_not_json_is_called_by_its_name() {
    let shell = &Shell::new();
    let floats = "{\"id\":1,\"n\":\"NaN\"}\n{\"id\":2,\"n\":NaN}\n{\"id\":3,\"n\":[-Infinity]}";
    refused(shell, floats, "", &["line 2", "--null NaN"]);
    refused(shell, floats, "--null NaN", &["line 3", "--null -Infinity"]);
    assert_eq!(
        column(shell, floats, "--null NaN --null -Infinity", &[]),
        json!(["NaN", null, [null]])
    );
    for (second, cause) in [
        ("{'id': 2}", "single quotes"),
        ("{\"id\":2,\"n\":None}", "Python"),
        ("{\"id\":2,}", "comma"),
        ("// note", "comment"),
        ("{\"id\":2,\"n\" 1}", "column 13"),
        ("{\"id\":2", "the end"),
        ("[{\"id\":2}", "the file ends"),
    ] {
        refused(shell, &format!("{{\"id\":1}}\n{second}"), "", &["line 2", cause]);
    }
}

#[test]
fn storing_no_key_of_a_file_with_rows_is_a_failure() {
    let shell = &Shell::new();
    refused(shell, "id,n\n,1\n,2", "--skip-keyless", &["line 2", "no row has a key"]);
    refused(shell, "{\"uid\":1}", "--skip-keyless", &["line 1", "no row has a key", "`uid`"]);
    refused(shell, "1,a\n2,b\n3,id", "", &["line 3", "--columns"]);
    refused(shell, "id,n\n1,a", "--skip-last 1", &["--skip-last"]);
    for empty in ["id,n\n", "[]"] {
        assert_eq!(column(shell, empty, "", &["no rows"]), json!([]));
    }
}
