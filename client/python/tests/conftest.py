"""Real servers on loopback. TINEDB_BINARY names the program."""

import asyncio
import inspect
import os
import re
import subprocess
import time
from collections.abc import AsyncIterator
from contextlib import ExitStack

import pytest
import tinedb
from lossy_proxy import LossyProxy


class Server:
    def __init__(self, folder, *flags):
        self.log, self.flags, self.port = folder / "server.log", flags, 0
        self.start()

    def start(self):
        command = [os.environ["TINEDB_BINARY"], "serve", "--listen", f"127.0.0.1:{self.port}"]
        with self.log.open("w") as log:
            self.process = subprocess.Popen([*command, *self.flags], stderr=log, env={})
        deadline = time.monotonic() + 60
        while not (found := re.search(r"(https?://127\.0\.0\.1:(\d+))\D", self.log.read_text())):
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                pytest.fail(f"the server did not start: {self.log.read_text()}")
            time.sleep(0.01)
        self.url, self.port = found[1], int(found[2])

    def kill(self):
        self.process.kill()
        self.process.wait()


class Awaited:
    """Gives an async client or transaction a blocking face, so that one test covers both kinds."""

    def __init__(self, inner, runner):
        self.inner, self.runner = inner, runner

    def __getattr__(self, name):
        return lambda *args, **kwargs: self.settle(getattr(self.inner, name)(*args, **kwargs))

    def __enter__(self):
        return self.settle(self.inner.__aenter__())

    def __exit__(self, *exception):
        return self.settle(self.inner.__aexit__(*exception))

    def settle(self, result):
        if inspect.iscoroutine(result):
            result = self.runner.run(result)
        if isinstance(result, tinedb.AsyncClient | tinedb.AsyncTransaction):
            return Awaited(result, self.runner)
        return self.iterate(result) if isinstance(result, AsyncIterator) else result

    def iterate(self, items):
        async def following():
            return await anext(items, None)

        while item := self.runner.run(following()):
            yield item


@pytest.fixture
def serve(tmp_path):
    with ExitStack() as stack:

        def start(*flags):
            server = Server(tmp_path, *flags)
            stack.callback(server.kill)
            return server

        yield start


@pytest.fixture
def server(serve):
    return serve("--enable-sleep")


@pytest.fixture(params=["sync", "async"])
def connect(request):
    with ExitStack() as stack:
        runner = stack.enter_context(asyncio.Runner())

        def client(*args, **settings):
            if request.param == "sync":
                return stack.enter_context(tinedb.Client(*args, **settings))
            return stack.enter_context(Awaited(tinedb.AsyncClient(*args, **settings), runner))

        yield client


@pytest.fixture
def db(connect, server):
    return connect(server.url)


@pytest.fixture
def proxy(server):
    with LossyProxy(server.port) as proxy:
        yield proxy


@pytest.fixture
def fails():
    def expect(code):
        return pytest.raises(tinedb.Error, check=lambda error: error.code == code)

    return expect
