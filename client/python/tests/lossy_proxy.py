"""An HTTP proxy on loopback that mistreats the requests that a test names."""

import http.client
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class LossyProxy(ThreadingHTTPServer):
    def __init__(self, upstream_port):
        super().__init__(("127.0.0.1", 0), Handler)
        self.upstream_port = upstream_port
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.faults = []
        self.seen = []
        self.ended = threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.01,)).start()

    def plan(self, *faults, on=""):
        """Gives one fault each to the next requests whose paths end with `on`."""
        self.faults += [(on, fault) for fault in faults]

    def __exit__(self, *_):
        self.ended.set()
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    def relay(self):
        proxy = self.server
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        proxy.seen.append((self.path, self.headers.get("Idempotency-Key")))
        is_due = proxy.faults and self.path.endswith(proxy.faults[0][0])
        fault = proxy.faults.pop(0)[1] if is_due else None
        if fault == "lose request":
            return

        upstream = http.client.HTTPConnection("127.0.0.1", proxy.upstream_port)
        headers = {name: value for name, value in self.headers.items() if name != "Host"}
        upstream.request(self.command, self.path.removeprefix("/base"), body, headers)
        response = upstream.getresponse()
        status, reply = response.status, response.read()
        upstream.close()

        if callable(fault):
            fault()
            return
        if fault == "lose reply":
            return
        if fault == "stall":
            proxy.ended.wait()
            return
        if isinstance(fault, int):
            status, reply = fault, b"<html>a proxy's page</html>"
        self.send_response(status)
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply[: len(reply) // 2] if fault == "cut reply" else reply)

    do_GET = do_PUT = do_POST = do_DELETE = relay

    def log_message(self, *_):
        pass
