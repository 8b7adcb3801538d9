//! One table as people and their programs save it: each gives the clean file's result, or a
//! message that names the line and the flag which settles it.

use serde_json::{Value, json};

use crate::binary::{Ran, Shell};

const CLEAN: &str = "id,shop_name,price\n1,Café,1234.5\n2,\"Smith, Jones; Co\",-0.25\n";
const SEMICOLONS: &str = "id;shop_name;price\n1;Café;1234,5\n2;\"Smith, Jones; Co\";-0,25\n";
const TABS: &str = "id\tshop_name\tprice\n1\tCafé\t1234.5\n2\tSmith, Jones; Co\t-0.25\n";

/// Imports `content` under a prefix of its own, and gives what was stored there.
fn import(shell: &Shell, content: impl AsRef<[u8]>, flags: &str) -> (Ran, Value) {
    let prefix = format!("{:x}:", fastrand::u128(..));
    shell.write("shops.CSV", content);
    (shell.run(&format!("import shops.CSV --key {prefix}{{id}} {flags}")), shell.stored(&prefix))
}

#[track_caller]
fn assert_clean(shell: &Shell, content: impl AsRef<[u8]>, flags: &str) {
    let (ran, stored) = import(shell, &content, flags);
    let expected = json!({
        "1": { "id": 1, "shop_name": "Café", "price": 1234.5 },
        "2": { "id": 2, "shop_name": "Smith, Jones; Co", "price": -0.25 },
    });
    assert_eq!(
        stored,
        expected,
        "{:?}: {}",
        String::from_utf8_lossy(content.as_ref()),
        ran.notes()
    );
}

#[test]
fn unicode_in_any_encoding() {
    let shell = Shell::new();
    assert_clean(&shell, format!("\u{feff}{CLEAN}"), "");
    for text in [format!("\u{feff}{TABS}"), CLEAN.to_owned()] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_clean(&shell, Vec::from_iter(text.encode_utf16().flat_map(order)), "");
        }
    }
}

#[test]
fn a_code_page_has_to_be_named() {
    let shell = Shell::new();
    let content = encoding_rs::WINDOWS_1252.encode(CLEAN).0;
    import(&shell, &content, "").0.failed_with(&["line 2", "--encoding windows-1252", "Café"]);
    assert_clean(&shell, &content, "--encoding cp1252");
}

#[test]
fn layouts() {
    let shell = Shell::new();
    for content in [
        CLEAN,
        SEMICOLONS,
        TABS,
        &TABS.replace('\t', "|"),
        &CLEAN.replace('\n', "\r\n"),
        &CLEAN.replace('\n', "\r"),
        &CLEAN.replace('\n', "\n\n  \n,,\n"),
        &CLEAN.replace('\n', ",\n"),
        &format!("{}\x1a", CLEAN.trim_end()),
        &format!("sep=;\n{SEMICOLONS}"),
        &format!("\"Shops\" by id, in 2024\nid\n\n{CLEAN}"),
        &format!("Shops;;\n;;\n{SEMICOLONS}"),
        &CLEAN.replace("id,shop_name,price", " ID ,Shop Name,PRICE "),
        &CLEAN.replace("\n2", "\nid,shop_name,price\n2"),
        &SEMICOLONS.replace("1234", "1.234"),
        &SEMICOLONS.replace("1234", "1\u{a0}234"),
        "id, shop_name, price\n1, Café, 1234.5\n2, \"Smith, Jones; Co\", -0.25\n",
        "\"price\",\"id\",\"shop_name\"\n\"1234.5\",\"1\",\"Café\"\n-0.25,2,\"Smith, Jones; Co\"",
    ] {
        assert_clean(&shell, content, "");
    }
}

#[test]
fn a_file_with_no_header_in_other_layouts() {
    let (shell, columns) = (Shell::new(), "--columns id,shop_name,price");
    for clean in [CLEAN, SEMICOLONS, TABS] {
        assert_clean(&shell, clean, columns);
        assert_clean(&shell, clean.split_once('\n').unwrap().1, columns);
    }
    for title in ["Shops\n", "Shops,,\n"] {
        let titled = format!("{title}{}", CLEAN.split_once('\n').unwrap().1);
        import(&shell, &titled, columns).0.failed_with(&["line 1", "--skip"]);
        assert_clean(&shell, &titled, &format!("{columns} --skip 1"));
    }
}

#[test]
fn names_keep_their_spelling_when_the_key_uses_it() {
    let shell = Shell::new();
    shell.pipe("ID,Shop Name,\n1,a,b\n", "import - --key {ID}").noted(&["`column_3`"]).json();
    assert_eq!(shell.stored(""), json!({ "1": { "ID": 1, "Shop Name": "a", "column_3": "b" } }));
}

#[test]
fn a_number_that_reads_two_ways_needs_a_flag() {
    let shell = Shell::new();
    let read = |content, flags| import(&shell, content, flags).1["1"]["n"].clone();
    let doubtful = "id;n\n1;1.234\n";
    import(&shell, doubtful, "").0.failed_with(&["line 2", "`1.234`", "--decimal"]);
    assert_eq!(read(doubtful, "--decimal point"), json!(1.234));
    assert_eq!(read(doubtful, "--decimal comma"), json!(1234));
    assert_eq!(read(doubtful, "--text n"), json!("1.234"));
    assert_eq!(read("id;n;other\n1;1,234;0,5\n", ""), json!(1.234));
    import(&shell, "id\tn\n1\t1,2\n", "").0.failed_with(&["line 2", "--decimal"]);

    let grouped = "id,n\n1,\"1,234.5\"\n";
    import(&shell, grouped, "").0.noted(&["stays text", "--decimal"]).json();
    assert_eq!(read(grouped, "--decimal point"), json!(1234.5));
}

#[test]
fn a_doubtful_delimiter_or_quote_needs_a_flag() {
    let shell = Shell::new();
    let (doubtful, columns) = ("1;2,5\n2;3,5\n", "--columns id,n");
    import(&shell, doubtful, columns).0.failed_with(&["line 1", "--delimiter"]);
    assert_eq!(import(&shell, doubtful, &format!("{columns} --delimiter ;")).1["1"]["n"], 2.5);

    let nickname = "id\tname\n1\t\"Ace\" Jones\n";
    import(&shell, nickname, "").0.failed_with(&["line 2", "--no-quotes"]);
    assert_eq!(import(&shell, nickname, "--no-quotes").1["1"]["name"], "\"Ace\" Jones");
}
