"""Drives the dashboard of a real server in headless Chromium. `.ci/dashboard` runs this."""

import argparse
import json
import os
import re
import socket
import subprocess
import tempfile
import threading
import time
import unittest
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from selenium import webdriver
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

WORKERS = 16
PATIENCE_SECONDS = 120
FULL_TOKEN, READ_ONLY_TOKEN = "operator+/=", "viewer"
HOSTILE_NAMES = [
    "<img src=x onerror=window.hacked=1>",
    "\"'></td></table><script>window.hacked=1</script>&lt;",
]
MODULE = """
local shop = {}

function shop.reserve(key)
  local count = kv.get(key) or 0
  txn.sleep(40)
  kv.put(key, count + 1)
  return count
end

function shop.order(keys)
  txn.sleep(15)
  txn.map(shop.reserve, keys)
end

function shop.audit()
  kv.put("audited", true)
  txn.sleep(55000)
end

function shop.restock(item, count)
  print("restocking", item)
  kv.delete("sold-out:" .. item)
  if count < 0 then error("cannot restock " .. item) end
  return kv.add("stock:" .. item, count)
end

function shop.keep(value)
  kv.put("kept", value)
  return value
end

for _, name in { NAMES } do
  shop[name] = function() shop.audit() end
end

return shop
""".replace("NAMES", ", ".join(f"[[{name}]]" for name in HOSTILE_NAMES))


def until(condition, what):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


def start_browser(alias=None):
    """With an `alias`, that name leads to loopback, under any certificate."""
    mapping = f"MAP {alias} 127.0.0.1, " if alias else ""
    options = webdriver.ChromeOptions()
    options.accept_insecure_certs = bool(alias)
    options.binary_location = "/usr/bin/chromium"
    for flag in [
        "--headless=new",
        "--no-sandbox",  # The sandbox refuses to start as root, and the only page is ours.
        "--disable-dev-shm-usage",
        "--window-size=1280,1156",
        # Chromium is to reach nothing but the server.
        "--disable-background-networking",
        "--disable-component-update",
        "--no-proxy-server",
        f"--host-resolver-rules={mapping}MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    return webdriver.Chrome(service=Service("/usr/bin/chromedriver"), options=options)


class Page(unittest.TestCase):
    """Each test has a new server, with its page open."""

    browser: webdriver.Chrome
    token_file = ""

    @classmethod
    def setUpClass(cls):
        cls.browser = start_browser()
        cls.addClassCleanup(cls.browser.quit)

    def setUp(self):
        self.clients = self.enterContext(ThreadPoolExecutor(32))
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        log = folder / "log"
        flags = ["--listen", "127.0.0.1:0", "--workers", str(WORKERS), "--enable-sleep"]
        flags += ["--slow-call-time", "500ms", *self.further_flags(folder)]
        if self.token_file:
            (folder / "tokens").write_text(self.token_file)
            flags += ["--token-file", str(folder / "tokens")]
        with log.open("w") as file:
            self.server = subprocess.Popen(
                [ARGUMENTS.binary, "serve", *flags], stdout=file, stderr=file
            )
        self.addCleanup(self.server.wait)
        self.addCleanup(self.server.kill)
        address = r"(http://127\.0\.0\.1:\d+)\s"
        self.url = until(lambda: re.search(address, log.read_text()), "the server")[1]
        self.assertIn("functions", self.request("PUT", "/v1/modules/shop", MODULE))

        self.browser.get_log("browser")
        self.browser.get(self.url)
        self.addCleanup(self.browser.get, "about:blank")
        self.shows("#connection", "needs a token" if self.token_file else "live")

    def further_flags(self, folder):
        return []

    def request(self, method, path, body=None):
        request = urllib.request.Request(self.url + path, body and body.encode(), method=method)
        if self.token_file:
            request.add_header("Authorization", f"Bearer {FULL_TOKEN}")
        try:
            with urllib.request.urlopen(request, timeout=PATIENCE_SECONDS) as reply:
                return json.loads(reply.read() or "null")
        except urllib.error.HTTPError as failure:
            with failure:
                return json.load(failure)

    def call(self, function, *args):
        op = {"op": "call", "function": f"shop.{function}", "args": args}
        return self.request("POST", "/v1/txn", json.dumps({"ops": [op]}))

    def find(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map((e) => e.textContent)"
        return self.browser.execute_script(script, selector)

    def shows(self, selector, pattern):
        def is_shown():
            return any(re.search(pattern, text) for text in self.texts(selector))

        until(is_shown, f"{pattern} in {selector}")

    def type(self, selector, text):
        self.find(selector).clear()
        self.find(selector).send_keys(text)

    def put(self, key, value, **options):
        op = {"op": "put", "key": key, "value": value, **options}
        self.assertIn("results", self.request("POST", "/v1/txn", json.dumps({"ops": [op]})))

    def ask(self, op, key):
        body = json.dumps({"ops": [{"op": op, "key": key}]})
        return self.request("POST", "/v1/txn", body)["results"][0]

    def view(self, name):
        self.find(f"nav [data-view={name}]").click()
        until(self.find(f"#{name}-view").is_displayed, name)

    def open_key(self, key):
        script = """return [...document.querySelectorAll("#key-list button")]
            .find((entry) => entry.dataset.id === arguments[0] && !entry.click())"""
        until(lambda: self.browser.execute_script(script + " !== undefined", key), key)
        self.shows("#key-name", f"^{re.escape(key)}$")
        return self.find("#value").get_property("value")

    def save(self, text):
        self.type("#value", text)
        self.find("#save").click()

    def delete(self):
        self.find("#delete").click()
        self.browser.switch_to.alert.accept()

    def run_function(self, name, arguments, button):
        self.shows("#function option", re.escape(name))
        Select(self.find("#function")).select_by_value(name)
        self.type("#arguments", arguments)
        self.find(button).click()

    def assert_no_script_error(self):
        logged = self.browser.get_log("browser")
        self.assertEqual([entry for entry in logged if entry["source"] != "network"], [])
        self.assertIsNone(self.browser.execute_script("return window.hacked"))

    def fix(self, top_level, futures_per_txn):
        for field, value in [("#top-level", top_level), ("#futures-per-txn", futures_per_txn)]:
            self.type(field, str(value))
        self.find("#fixed").click()


class Dashboard(Page):
    def test_figures_and_samples_follow_a_load(self):
        stop = threading.Event()
        self.addCleanup(stop.set)

        def order(client):
            count = client * 1000
            while not stop.is_set():
                count += 1
                keys = [f"stock:{hash((count, item)) % 150}" for item in range(6)]
                self.assertIn("results", self.call("order", keys))

        orders = [self.clients.submit(order, client) for client in range(24)]
        self.shows("#phase", "sampling|modelling|climbing|settled")
        for figure in ["commits", "latency", "keys"]:
            self.shows(f"#{figure} .value", "^[1-9]")
        self.shows("#conflicts .note", "^[1-9]")
        self.shows("#reruns .value", r"^\d")
        self.shows("#memory .value", "MiB")
        self.shows("#memory .note", r"^of \d.*iB allowed")
        self.shows("#procedures td", "shop.order")
        self.shows("#plane .sample title", r"^\(1, 1\): ")
        self.shows("#running td", "shop.order")
        if ARGUMENTS.screenshot:
            for item in ["tea", "cups", "pots"] * 4:
                self.call("restock", item, -1 if item == "cups" else 20)
                time.sleep(5)  # The charts span a minute.
            self.shows("#phase", "settled")
            self.browser.save_screenshot(ARGUMENTS.screenshot)
        stop.set()
        for client in orders:
            client.result()

        self.shows("#running-note", "^None")
        script = "return performance.getEntriesByType('resource').map((entry) => entry.name)"
        for loaded in self.browser.execute_script(script):
            self.assertTrue(loaded.startswith(self.url + "/"), loaded)
        self.assertEqual(self.browser.get_log("browser"), [])

    def test_the_control_sets_the_mode_and_shows_a_refusal(self):
        self.fix(4, 3)
        self.shows("#choice", "^4 long transactions at once, each on up to 3 ")
        tuning = self.request("GET", "/v1/tuning")
        self.assertEqual(
            (tuning["mode"], tuning["top_level"], tuning["futures_per_txn"]), ("fixed", 4, 3)
        )
        self.fix(9, 9)
        self.shows("#control-error", f"from 1 to {WORKERS}")
        self.find("#auto").click()
        self.shows("#phase", "idle")
        self.assertEqual(self.texts("#control-error"), [""])
        self.assertEqual(self.request("GET", "/v1/tuning")["mode"], "auto")

    def test_hostile_names_stay_text_and_can_be_cancelled(self):
        replies = []
        for name in HOSTILE_NAMES:
            replies.append(self.clients.submit(self.call, name))
            self.shows("#running td:first-child", f"^{re.escape('shop.' + name)}$")
        self.assertEqual(self.texts("#running *:not(tr, td, button)"), [])

        for cancelled, reply in enumerate(replies, 1):
            self.find("#running button").click()
            self.assertEqual(reply.result()["error"]["code"], "cancelled")
            left = [f"shop.{name}" for name in HOSTILE_NAMES[cancelled:]]
            until(lambda left=left: self.texts("#running td:first-child") == left, "the row to go")
        self.assertEqual(self.request("GET", "/v1/kv/audited")["error"]["code"], "not_found")
        self.assert_no_script_error()

    def test_it_says_when_the_server_is_gone(self):
        self.server.kill()
        self.shows("#connection", "no answer")


class Overview(Page):
    def test_failed_and_slow_calls_are_named(self):
        self.assertTrue(self.find("#volatile").is_displayed())
        self.assertFalse(self.find("#cluster").is_displayed())
        self.call("restock", "tea", 1)
        self.call("restock", HOSTILE_NAMES[0], -1)
        self.shows("#procedures tr", "^shop.restock21")
        self.shows("#recent summary", "shop.restockprocedure_error")
        self.find("#recent summary").click()
        details = self.find("#recent pre").text
        self.assertRegex(details, f"cannot restock {HOSTILE_NAMES[0]}\n +shop:\\d+ in restock")

        op = {"op": "call", "function": "shop.audit"}
        self.request("POST", "/v1/txn", json.dumps({"ops": [op], "timeout_ms": 600}))
        self.find("#show-slow").click()
        self.shows("#recent summary", "shop.audittimeout")
        self.assert_no_script_error()


class WithDataFolder(Page):
    def further_flags(self, folder):
        return ["--data-dir", str(folder / "data")]

    def test_there_is_no_warning(self):
        self.assertFalse(self.find("#volatile").is_displayed())


class InCluster(Page):
    def further_flags(self, folder):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.peer = f"127.0.0.1:{free.getsockname()[1]}"
        (folder / "secret").write_text("0123456789abcdef" * 4)
        flags = ["--node", "a", "--peer-listen", self.peer, "--cluster", f"a={self.peer}"]
        return [*flags, "--data-dir", folder / "data", "--cluster-secret-file", folder / "secret"]

    def test_the_members_are_shown(self):
        self.shows("#cluster-state", r"^a leads, term \d")
        self.shows("#members .leader", f"^aleader{self.peer}, this node$")
        self.assertTrue(self.find("#cluster").is_displayed())
        self.assertFalse(self.find("#volatile").is_displayed())


class Keys(Page):
    def listed(self):
        return self.texts("#key-list span:first-child")

    def test_a_prefix_is_listed_page_by_page(self):
        keys = [f"a+b &c:{number:03}" for number in range(60)]
        for key in [*keys, "other"]:
            self.put(key, 1)
        self.put(keys[55], "x" * 3_000_000)
        self.view("keys")
        self.type("#prefix", "a+b &c:")
        self.find("#prefix").submit()
        until(lambda: self.listed() == keys[:50], "the first page")
        self.find("#next-keys").click()
        until(lambda: self.listed() == keys[50:], "the second page")
        self.assertFalse(self.find("#next-keys").is_enabled())
        self.find("#previous-keys").click()
        until(lambda: self.listed() == keys[:50], "the first page")
        self.type("#prefix", "none")
        self.shows("#keys-note", "No key has this prefix")

    def test_any_key_is_edited_exactly_and_keeps_its_deadline(self):
        keys = ["..", "a/../b#?%", *HOSTILE_NAMES]
        value = {"big": 2**64 - 1, "float": 1.0, "text": HOSTILE_NAMES[1], "n": 1}
        deadline = 4_000_000_000_000
        for key in keys:
            self.put(key, value, expires_at_ms=deadline)
        self.view("keys")
        for key in keys:
            text = self.open_key(key)
            self.shows("#deadline", "^expires .* 2096")
            self.save(text.replace('"n": 1', '"n": 2'))
            self.shows("#key-status", "Saved")
            stored = json.dumps(self.ask("get", key), sort_keys=True)
            self.assertEqual(stored, json.dumps({**value, "n": 2}, sort_keys=True))
            self.assertEqual(self.ask("expiry", key), deadline)
        self.assert_no_script_error()

    def test_a_value_that_changed_meanwhile_is_neither_saved_nor_deleted(self):
        for key in [".", "plain"]:
            self.put(key, 1)
        self.view("keys")
        for key in [".", "plain"]:
            self.open_key(key)
            self.shows("#deadline", "no deadline")
            self.put(key, 2)
            self.save("3")
            self.shows("#key-error", "has changed")
            self.assertEqual(self.find("#value").get_property("value"), "3")
            self.save("{oops")
            self.shows("#key-error", "not JSON")
            self.delete()
            self.shows("#key-error", "has changed")
            self.assertEqual(self.ask("get", key), 2)

            self.find("#reload").click()
            until(lambda: self.find("#value").get_property("value") == "2", "the new value")
            self.delete()
            until(lambda key=key: key not in self.listed(), "the key to go")
            self.assertIsNone(self.ask("get", key))

    def test_a_new_key_overwrites_none(self):
        self.put("taken", 1)
        self.view("keys")
        self.find("#new-key").click()
        self.type("#new-key-name", "taken")
        self.save("2")
        self.shows("#key-error", "exists already")
        self.type("#new-key-name", "free")
        self.find("#save").click()
        self.shows("#key-status", "Saved")
        self.assertEqual((self.ask("get", "taken"), self.ask("get", "free")), (1, 2))


class Modules(Page):
    def test_a_dry_run_shows_its_writes_and_a_run_commits(self):
        self.view("modules")
        self.shows("#source li", re.escape(HOSTILE_NAMES[1]))
        self.run_function("shop.restock", '"tea", 5', "#dry-run")
        self.shows("#run-status", "nothing was committed")
        self.assertEqual(self.texts("#outcome pre"), ["5", "restocking\ttea"])
        self.assertEqual(self.texts("#writes td"), ["sold-out:tea", "deleted", "stock:tea", "5"])
        self.assertIsNone(self.ask("get", "stock:tea"))

        self.run_function("shop.keep", str(2**64 - 1), "#run")
        self.shows("#run-status", "^Committed")
        self.assertEqual(self.texts("#outcome pre"), [str(2**64 - 1)])
        self.assertEqual(self.ask("get", "kept"), 2**64 - 1)

    def test_a_failure_shows_its_traceback_and_a_long_run_can_be_stopped(self):
        self.view("modules")
        self.run_function("shop.restock", f"{json.dumps(HOSTILE_NAMES[0])}, -1", "#run")
        self.shows("#traceback pre", r"^shop:\d+ in restock")
        self.shows("#output pre", f"restocking\t{HOSTILE_NAMES[0]}")
        self.shows("#source .blamed", "cannot restock")
        self.run_function("shop.keep", "tea", "#run")
        self.shows("#run-status", "not JSON")

        self.run_function("shop.audit", "", "#run")
        self.shows("#running td", "shop.audit")
        self.find("#stop").click()
        self.shows("#recent summary", "shop.auditcancelled")
        self.assert_no_script_error()


class Cookbook(Page):
    def test_its_javascript_follows_the_leader(self):
        page = (Path(__file__).parents[3] / "docs" / "cookbook.md").read_text()
        board, script = (
            re.search(f"```{start}(.*?)```", page, re.DOTALL)[1]
            for start in ["lua\n-- board.luau", "js"]
        )
        self.request("PUT", "/v1/modules/board", board)
        self.browser.get(self.url + "/healthz")
        self.browser.execute_script(f"return (async () => {{ {script} }})()")
        until(lambda: self.browser.title == "eve leads with 900", "the live result")


class WithTokens(Page):
    token_file = f"{FULL_TOKEN}\n{READ_ONLY_TOKEN} read-only\n"

    def enter(self, token):
        self.type("#token", token + "\n")

    def test_a_read_only_token_can_neither_edit_nor_run_a_writer(self):
        self.put("a", 1)
        self.enter(READ_ONLY_TOKEN)
        self.shows("#connection", "live")
        self.view("keys")
        for change in [lambda: self.save("2"), self.delete]:
            self.assertEqual(self.open_key("a"), "1")
            change()
            self.shows("#key-error", "read-only")
            self.browser.refresh()
        self.view("modules")
        self.run_function("shop.keep", "1", "#run")
        self.shows("#failure pre", "read-only")
        self.assertEqual(self.request("GET", "/v1/kv")["items"], [{"key": "a", "value": 1}])

    def test_it_asks_until_it_has_a_token_and_keeps_that_for_the_tab(self):
        self.assertFalse(self.find("main").is_displayed())
        self.enter("wrong")
        self.shows("#token-error", "does not know")
        self.enter("clé")
        self.shows("#token-error", "ASCII")
        self.enter(f" {FULL_TOKEN} ")
        self.shows("#connection", "live")
        self.assertFalse(self.find("#sign-in").is_displayed())
        self.fix(4, 3)
        self.shows("#phase", "fixed")

        self.browser.refresh()
        self.shows("#connection", "live")
        self.assertEqual(self.browser.current_url, self.url + "/")
        first_tab = self.browser.current_window_handle
        self.browser.switch_to.new_window("tab")
        self.browser.get(self.url)
        self.shows("#connection", "needs a token")
        self.browser.close()
        self.browser.switch_to.window(first_tab)

        self.find("#sign-out").click()
        self.shows("#connection", "needs a token")

    def test_a_read_only_token_sees_all_and_changes_nothing(self):
        reply = self.clients.submit(self.call, "audit")
        self.enter(READ_ONLY_TOKEN)
        self.shows("#running td", "shop.audit")
        self.fix(4, 3)
        self.shows("#control-error", "read-only")
        self.find("#running button").click()
        self.shows("#running-error", "read-only")
        self.assertEqual(self.request("GET", "/v1/tuning")["mode"], "auto")
        self.assertFalse(reply.done())

        self.find("#sign-out").click()
        self.shows("#connection", "needs a token")
        self.enter(FULL_TOKEN)
        self.shows("#running td", "shop.audit")
        self.find("#running button").click()
        self.assertEqual(reply.result()["error"]["code"], "cancelled")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", help="the tinedb to test")
    parser.add_argument("--screenshot", metavar="FILE.png", help="save the page under load")
    parser.add_argument("tests", nargs="*", help="only these classes or tests")
    ARGUMENTS = parser.parse_intermixed_args()
    os.environ["no_proxy"] = "localhost,127.0.0.1"
    unittest.main(argv=[parser.prog, *ARGUMENTS.tests], verbosity=2)
