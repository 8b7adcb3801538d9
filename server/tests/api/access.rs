//! Who may reach a server that has no tokens.

use serde_json::json;

use crate::fixture::Db;

#[test]
fn a_foreign_origin_or_host_is_refused() {
    let db = Db::new();
    for (headers, words) in [
        (&["Origin: https://shop.example"][..], "Origin"),
        (&["Origin: null"], "Origin"),
        (&["Origin: http://localhost:3000"], "Origin"),
        (&["Host: shop.example:7070", "Origin: http://shop.example:7070"], "Host"),
        (&["Host: 127.0.0.1.shop.example"], "Host"),
        (&["Host: [::ffff:192.0.2.1]:7070"], "Host"),
    ] {
        for line in ["PUT /v1/kv/a", "GET /v1/wire", "GET /metrics"] {
            db.connect().send(line, headers, "1").receive().error(403, "forbidden", words);
        }
    }
    assert_eq!(db.contents(), json!({}));
}

#[test]
fn the_servers_own_pages_and_loopback_names_pass() {
    let db = Db::new();
    let mapped = "[::ffff:127.0.0.1]:7070";
    for host in ["localhost:7070", "LOCALHOST", "127.0.0.1:7070", "[::1]:7070", "[::1]", mapped] {
        let headers = [&*format!("Host: {host}"), &*format!("Origin: http://{host}")];
        db.connect().send("PUT /v1/kv/a", &headers, "1").receive().done();
    }
}

#[test]
fn listed_names_pass_as_hosts_and_with_their_ports_as_origins() {
    for has_tokens in [false, true] {
        let db = Db::with(|config| {
            config.allowed_hosts = vec!["db.example".into(), "admin.example:8443".into()];
            config.tokens = has_tokens.then(|| "t".parse().unwrap());
        });
        for (host, origin, passes) in [
            ("DB.example", None, true),
            ("admin.example", Some("https://admin.example:8443"), true),
            ("127.0.0.1:7070", Some("https://db.example"), true),
            ("db.example:7070", Some("http://db.example:7070"), true),
            ("192.0.2.1:7070", None, has_tokens),
            ("127.0.0.1:7070", Some("https://db.example:8443"), false),
            ("127.0.0.1:7070", Some("https://admin.example"), false),
            ("db.example.shop.example", None, false),
        ] {
            let origin = origin.map_or("Accept: */*".into(), |it| format!("Origin: {it}"));
            let headers = [&*format!("Host: {host}"), &origin, "Authorization: Bearer t"];
            let reply = db.connect().send("PUT /v1/kv/a", &headers, "1").receive();
            if passes { reply.done() } else { _ = reply.error(403, "forbidden", "--allow-host") }
        }
    }
}
