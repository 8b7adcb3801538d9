"""Servers on loopback and in temporary folders, each of which ends with its `with` block."""

import os
import platform
import re
import secrets
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from .results import TINEDB

VALKEY, TARANTOOL, POSTGRESQL, AXUM = "Valkey", "Tarantool", "PostgreSQL", "axum"
PEERS = [VALKEY, TARANTOOL, POSTGRESQL, AXUM]

START_SECONDS = 60
STOP_SECONDS = 20
# The servers must not pick up settings from the caller's environment.
ENVIRONMENT = {
    key: value for key, value in os.environ.items() if not key.startswith(("TINEDB_", "PG"))
}
HTTP = build_opener(ProxyHandler({}))

POSTGRES_SETTINGS = {
    "listen_addresses": "127.0.0.1",
    "unix_socket_directories": "",
    "max_connections": "200",
    "shared_buffers": "2GB",
    "max_wal_size": "16GB",
    "checkpoint_timeout": "1h",
    "wal_level": "minimal",
    "max_wal_senders": "0",
    "jit": "off",
    "random_page_cost": "1.1",
    "plan_cache_mode": "force_generic_plan",
    "deadlock_timeout": "10ms",
    # Fine predicate locks cause fewer needless retries.
    "max_pred_locks_per_transaction": "1024",
    "max_pred_locks_per_page": "32",
    # Logging each serialization failure would slow it down.
    "log_min_messages": "fatal",
}

# It listens only once a guest may do what the generator needs.
TARANTOOL_SETTINGS = """
box.cfg({{
  wal_mode = 'none', checkpoint_interval = 0, memtx_memory = 8 * 2^30,
  readahead = 2^20, net_msg_max = 4096, too_long_threshold = 3600,
}})
box.schema.user.grant('guest', 'super')
box.cfg({{ listen = '127.0.0.1:{port}' }})
"""


class Failure(Exception):
    """A reason why a row has no result."""


@dataclass(frozen=True)
class Server:
    name: str
    url: str
    pid: int

    def resident_mib(self) -> float:
        pages = int(Path(f"/proc/{self.pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE") / 2**20

    def peak_resident_mib(self) -> float:
        """The most that the process has held since it started."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 2**10

    def core_seconds(self) -> float:
        """The time on a core of the process, and of its children that have ended."""
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")


def install(package: str) -> None:
    """Installs one of Debian's packages, unless its program is there."""
    if postgres_folder() if package == "postgresql" else shutil.which(package):
        return
    root = [] if os.geteuid() == 0 else ["sudo"]
    apt = [*root, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
    for command in (["update"], ["install", "-y", "--no-install-recommends", package]):
        subprocess.run([*apt, *command], check=True, stdout=subprocess.DEVNULL)


def postgres_folder() -> Path | None:
    found = [path.parent for path in Path("/usr/lib/postgresql").glob("*/bin/initdb")]
    return max(found, key=lambda path: float(path.parent.name), default=None)


@contextmanager
def tinedb(program: str, flags: Sequence[str], fsync: bool | None) -> Iterator[Server]:
    """Has a log, unless `fsync` is None."""
    with _folder() as folder:
        port = _free_port()
        command = [program, "serve", "--listen", f"127.0.0.1:{port}", *flags]
        if fsync is not None:
            command += ["--data-dir", "data", "--fsync", "always" if fsync else "never"]
        with _listening(command, port, folder) as pid:
            server = Server(TINEDB, f"http://127.0.0.1:{port}", pid)
            _wait_until_healthy(server)
            yield server


@contextmanager
def constant(generator: Path) -> Iterator[Server]:
    with _folder() as folder:
        port = _free_port()
        with _listening([str(generator), "constant", str(port)], port, folder) as pid:
            yield Server(AXUM, f"http://127.0.0.1:{port}", pid)


@contextmanager
def valkey(program: str) -> Iterator[Server]:
    """Keeps its data in memory only."""
    if not (found := shutil.which(program)):
        raise Failure(
            f"there is no program {program}; install Valkey, for example with `micromamba create "
            "-p DIR -c conda-forge valkey-server`, and give --valkey DIR/bin/valkey-server"
        )
    with _folder() as folder:
        port = _free_port()
        command = [os.path.abspath(found), "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
        command += ["--appendonly", "no", "--busy-reply-threshold", "600000"]
        command += ["--latency-tracking", "no", "--slowlog-log-slower-than", "-1"]
        with _listening(command, port, folder) as pid:
            yield Server(VALKEY, f"redis://127.0.0.1:{port}", pid)


@contextmanager
def tarantool() -> Iterator[Server]:
    """Keeps its data in memory only."""
    install("tarantool")
    with _folder() as folder:
        port = _free_port()
        (folder / "start.lua").write_text(TARANTOOL_SETTINGS.format(port=port))
        with _listening(["tarantool", "start.lua"], port, folder) as pid:
            yield Server(TARANTOOL, f"tarantool://127.0.0.1:{port}", pid)


@contextmanager
def postgres(fsync: bool) -> Iterator[Server]:
    """With `fsync`, a commit is on the disk before it is answered. Without, nothing waits for it."""
    install("postgresql")
    programs, user = postgres_folder(), "postgres" if os.geteuid() == 0 else None
    with _folder() as folder:
        if user:
            shutil.chown(folder, user)
        password, port = secrets.token_hex(16), _free_port()
        (folder / "password").write_text(password)
        (folder / "password").chmod(0o644)
        create = [f"{programs}/initdb", "--no-sync", "--locale=C", "--encoding=UTF8", "--auth=md5"]
        create += ["--username=bench", "--pwfile=password", "data"]
        subprocess.run(
            create, cwd=folder, user=user, env=ENVIRONMENT, check=True, stdout=subprocess.DEVNULL
        )

        durability = dict.fromkeys(["fsync", "synchronous_commit", "full_page_writes"], str(fsync))
        command = [f"{programs}/postgres", "-D", "data", "-p", str(port)]
        command += [f"--{name}={value}" for name, value in (POSTGRES_SETTINGS | durability).items()]
        with _listening(command, port, folder, user) as pid:
            ready = [f"{programs}/pg_isready", "--quiet", "--host=127.0.0.1", f"--port={port}"]
            deadline = time.monotonic() + START_SECONDS
            while subprocess.run(ready, check=False).returncode != 0:
                _pause_before(deadline, "PostgreSQL did not become ready")
            yield Server(POSTGRESQL, f"postgres://bench:{password}@127.0.0.1:{port}/postgres", pid)


def machine(taking_part: Collection[str], valkey_program: str) -> str:
    """The hardware, and the versions of the peers."""
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    gibibytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    cores = f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}"
    parts = [cores, f"{gibibytes:.0f} GiB", f"Linux {platform.release().partition('-')[0]}"]
    for name, program in (
        (VALKEY, valkey_program),
        (TARANTOOL, "tarantool"),
        (POSTGRESQL, f"{postgres_folder()}/postgres"),
    ):
        if name in taking_part and shutil.which(program):
            output = subprocess.check_output([program, "--version"], text=True)
            parts += [f"{name} {version}" for version in re.findall(r"\d+\.[\d.]+", output)[:1]]
    return ", ".join(parts)


def stop(process: subprocess.Popen[str]) -> None:
    process.send_signal(signal.SIGINT)
    try:
        process.wait(STOP_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


@contextmanager
def _folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="tinedb-compare-") as name:
        yield Path(name)


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def _listening(
    command: list[str], port: int, folder: Path, user: str | None = None
) -> Iterator[int]:
    log = folder / "log"
    with log.open("w") as output:
        process = subprocess.Popen(
            command, cwd=folder, user=user, env=ENVIRONMENT, stdout=output, stderr=output, text=True
        )
    try:
        deadline = time.monotonic() + START_SECONDS
        while not _accepts(port):
            if process.poll() is not None:
                raise Failure(f"{command[0]} ended at once:\n{log.read_text()}")
            _pause_before(deadline, f"{command[0]} did not listen")
        yield process.pid
    finally:
        stop(process)


def _accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _wait_until_healthy(server: Server) -> None:
    deadline = time.monotonic() + START_SECONDS
    while True:
        try:
            HTTP.open(f"{server.url}/healthz", timeout=START_SECONDS).close()
            return
        except OSError as error:
            _pause_before(deadline, f"tinedb did not become healthy: {error}")


def _pause_before(deadline: float, complaint: str) -> None:
    if time.monotonic() > deadline:
        raise Failure(complaint)
    time.sleep(0.05)
