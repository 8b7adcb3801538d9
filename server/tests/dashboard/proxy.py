"""Reaches a real server through nginx, configured as the manual shows. `.ci/proxy` runs this."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

from browser import PATIENCE_SECONDS, start_browser, until
from selenium.webdriver.common.by import By

MANUAL = Path(__file__).parents[3] / "docs/deployment.md"
NAME, TOKEN = "db.example", "secret"
TEMPORARY = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]


def run(*command, **options):
    options |= {"capture_output": True, "text": True, "timeout": PATIENCE_SECONDS}
    done = subprocess.run(command, check=False, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def replaced(text, changes):
    for old, new in changes.items():
        assert old in text, f"the manual's configuration no longer has {old}"
        text = text.replace(old, new)
    return text


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class AsDocumented(unittest.TestCase):
    changes = ()
    has_tokens = True

    @classmethod
    def setUpClass(cls):
        cls.folder = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))
        # Under root, nginx's workers run as another user.
        cls.folder.chmod(0o755)
        cls.port = free_port()
        cls.url = f"https://{NAME}:{cls.port}"
        cls.start_nginx(cls.start_tinedb())

    @classmethod
    def start(cls, *command):
        log = cls.folder / f"{Path(command[0]).name}.log"
        with log.open("w") as file:
            process = subprocess.Popen(command, cwd=cls.folder, stdout=file, stderr=file)
        cls.addClassCleanup(process.wait)
        cls.addClassCleanup(process.terminate)

        def read_log():
            assert process.poll() is None, log.read_text()
            return log.read_text()

        return read_log

    @classmethod
    def start_tinedb(cls):
        (cls.folder / "tokens").write_text(TOKEN)
        flags = ["--listen", "127.0.0.1:0", "--allow-host", f"{NAME}:{cls.port}"]
        flags += ["--token-file", "tokens"] if cls.has_tokens else []
        log = cls.start(BINARY, "serve", *flags)
        return until(lambda: re.search(r"http://(127\.0\.0\.1:\d+)\s", log()), "the server")[1]

    @classmethod
    def start_nginx(cls, upstream):
        request = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem"
        names = f"-subj /CN={NAME} -addext subjectAltName=DNS:{NAME},IP:127.0.0.1"
        run("openssl", *request.split(), *names.split(), cwd=cls.folder)
        site = re.search(r"```nginx\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1]
        local = {
            "127.0.0.1:7070": upstream,
            "listen 443": f"listen 127.0.0.1:{cls.port}",
            "/etc/tinedb": str(cls.folder),
        }
        site = replaced(replaced(site, dict(cls.changes)), local)
        paths = "".join(f"{kind}_temp_path {kind};" for kind in TEMPORARY)
        main = "daemon off; pid nginx.pid; error_log stderr notice; events {}"
        (cls.folder / "nginx.conf").write_text(f"{main} http {{ access_log off; {paths} {site} }}")
        log = cls.start("/usr/sbin/nginx", "-e", "stderr", "-p", cls.folder, "-c", "nginx.conf")
        until(lambda: "start worker process" in log(), "nginx")
        cls.nginx_log = staticmethod(log)

    def curl(self, method, target, *headers, body=None):
        """Gives the status, the ETag and the body."""
        flags = ["--silent", "--show-error", "--noproxy", "*", "--cacert", self.folder / "cert.pem"]
        flags += ["--resolve", f"{NAME}:{self.port}:127.0.0.1", "--request-target", target]
        flags += ["--request", method, "--write-out", "\n%{http_code}\n%header{etag}"]
        flags += ["--data-binary", "@-"] if body else []
        for header in [f"Authorization: Bearer {TOKEN}", *headers]:
            flags += ["--header", header]
        text, status, etag = run("curl", *flags, self.url, input=body).rsplit("\n", 2)
        return int(status), etag, text

    def command(self, *arguments):
        flags = ["--url", f"https://127.0.0.1:{self.port}", "--ca-cert", self.folder / "cert.pem"]
        return run(BINARY, *arguments, *flags, "--token", TOKEN)

    def test_the_api(self):
        large, path = json.dumps("x" * 3_000_000), "/v1/kv/a%2F..//b%23"
        self.assertEqual(self.curl("PUT", path, "If-None-Match: *", body=large)[0], 204)
        self.assertEqual(self.curl("PUT", path, "If-None-Match: *", body="1")[0], 412)
        status, etag, text = self.curl("GET", path)
        self.assertTrue(status == 200 and text == large)
        self.assertEqual(self.curl("GET", path, f"If-None-Match: {etag}")[0], 304)
        self.assertEqual(self.curl("PUT", path, f"If-Match: {etag}", body="2")[0], 204)
        page = json.loads(self.curl("GET", "/v1/kv?prefix=a")[2])
        self.assertEqual(page["items"], [{"key": "a/..//b#", "value": 2}])

        self.assertEqual(self.curl("PUT", "/v1/kv/order#1", body="1")[0], 400)
        for origin in ["https://shop.example", f"https://{NAME}:1"]:
            self.assertEqual(self.curl("PUT", path, f"Origin: {origin}", body="3")[0], 403)

    def test_the_rust_client(self):
        self.command("put", "wire", "7")
        self.assertEqual(self.command("get", "wire").strip(), "7")

    def test_a_browser_watches_through_a_cut_connection(self):
        if self.has_tokens:
            self.skipTest("EventSource cannot send a token")
        self.command("put", "seat:1", "ada")
        browser = start_browser(alias=NAME)
        self.addCleanup(browser.quit)
        browser.get(self.url)
        browser.execute_script("""
            window.seen = [];
            const seats = new EventSource("/v1/watch?prefix=seat:&initial=true");
            for (const name of ["items", "ready", "commit"]) {
              seats.addEventListener(name, (event) => {
                const { items, changes } = JSON.parse(event.data);
                seen.push((items ?? changes)?.[0].value ?? name);
              });
            }
        """)

        def sees(*events):
            until(lambda: browser.execute_script("return seen") == list(events), events[-1])

        sees("ada", "ready")
        self.command("put", "seat:1", "ben")
        sees("ada", "ready", "ben")
        # nginx replaces a worker that dies.
        worker = re.findall(r"start worker process (\d+)", self.nginx_log())[-1]
        os.kill(int(worker), signal.SIGKILL)
        self.command("put", "seat:1", "cy")
        sees("ada", "ready", "ben", "ready", "cy")

    def test_the_dashboard(self):
        browser = start_browser(alias=NAME)
        self.addCleanup(browser.quit)
        browser.get(self.url)

        def find(name):
            return browser.find_element(By.ID, name)

        if self.has_tokens:
            until(lambda: find("token").is_displayed(), "the question for a token")
            find("token").send_keys(TOKEN + "\n")
        until(lambda: "live" in find("connection").text, "the figures")
        # A browser sends an Origin only with a change.
        for field in ["top-level", "futures-per-txn"]:
            find(field).clear()
            find(field).send_keys("1")
        find("fixed").click()
        until(lambda: "fixed" in find("phase").text or find("control-error").text, "an answer")
        self.assertEqual(json.loads(self.curl("GET", "/v1/tuning")[2])["mode"], "fixed")


class WithoutTokens(AsDocumented):
    has_tokens = False


class WithTheDefaultHost(AsDocumented):
    changes = (("proxy_set_header Host $host;", ""), ("http://tinedb", "http://127.0.0.1:7070"))
    has_tokens = False


if __name__ == "__main__":
    BINARY = str(Path(sys.argv[1]).resolve())
    os.environ["no_proxy"] = "localhost,127.0.0.1"
    unittest.main(argv=sys.argv[:1], verbosity=2)
