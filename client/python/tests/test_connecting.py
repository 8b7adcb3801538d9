import inspect

import pytest
import tinedb
import trustme


def test_tokens(serve, connect, tmp_path, fails):
    (tmp_path / "tokens").write_text("full\nviewer read-only\n")
    url = serve("--token-file", tmp_path / "tokens").url
    connect(url, token="full").put("a", 1)
    assert connect(url, token="viewer").get("a") == 1
    with fails("forbidden"):
        connect(url, token="viewer").put("a", 2)
    for token in None, "wrong":
        with fails("unauthorized"):
            connect(url, token=token).get("a")
    with fails("bad_request") as caught:
        connect(url, token="secret\n")
    assert "secret" not in str(caught.value)


def test_tls(serve, server, connect, tmp_path, fails):
    authority, ca = trustme.CA(), tmp_path / "ca.pem"
    authority.cert_pem.write_to_path(ca)

    def serve_as(name):
        issued = authority.issue_cert(name)
        issued.cert_chain_pems[0].write_to_path(tmp_path / "cert.pem")
        issued.private_key_pem.write_to_path(tmp_path / "key.pem")
        return serve("--tls-cert", tmp_path / "cert.pem", "--tls-key", tmp_path / "key.pem").url

    url = serve_as("127.0.0.1")
    assert connect(url, ca_cert=ca).add("n", 1) == 1
    untrusted = connect(url)
    misnamed = connect(serve_as("other.example"), ca_cert=ca)
    plain = connect(server.url.replace("http", "https"), ca_cert=ca)
    for client in untrusted, misnamed, plain:
        with fails("tls"):
            client.add("n", 1)
    with fails("tls"):
        connect(url, ca_cert=tmp_path / "missing.pem")
    with fails("bad_request"):
        connect(server.url, ca_cert=ca)


def test_a_url_may_have_a_path(connect, proxy):
    assert connect(f"{proxy.url}/base/").add("n", 1) == 1
    assert proxy.seen[0][0] == "/base/v1/txn"


def test_a_wrong_path_is_not_an_absent_key(connect, server, fails):
    with fails("not_found"):
        connect(f"{server.url}/wrong").get("a")


def test_settings_that_cannot_work_are_refused(connect, fails):
    host = "127.0.0.1"
    for url in "", f"{host}:1", f"ftp://{host}", "http://", f"http://{host}:70000", None:
        with fails("bad_request"):
            connect(url)
    for url in f"http://user:word@{host}", f"http://{host}/?a=1":
        with fails("bad_request"):
            connect(url)
    for timeout in 0, -1, float("nan"), None:
        with fails("bad_request"):
            connect(f"http://{host}:1", timeout=timeout)


def test_a_timeout_may_be_endless(db):
    assert [db.with_timeout(it).add("n", 1) for it in (1e18, float("inf"))] == [1, 2]


def test_a_closed_client_sends_nothing(db, fails):
    db.close()
    with fails("closed"):
        db.put("a", 1)


@pytest.mark.parametrize("name", ["Client", "Transaction"])
def test_both_kinds_have_the_same_methods(name):
    def surface(kind):
        methods = {it: getattr(kind, it) for it in dir(kind) if not it.startswith("_")}
        if name == "Client":
            methods["__init__"] = kind.__init__
        return {
            it: [(p.name, p.kind, p.default) for p in inspect.signature(method).parameters.values()]
            for it, method in methods.items()
        }

    assert surface(getattr(tinedb, name)) == surface(getattr(tinedb, f"Async{name}"))
