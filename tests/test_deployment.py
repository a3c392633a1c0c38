"""The recipes of deployment.md work as written, and troubleshooting.md quotes real errors."""

import ast
import json
import os
import re
import shlex
import shutil
import signal
import ssl
import subprocess
import sys
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from tests.broker.nats.servers import run_server
from tests.support import WAIT_TIMEOUT, free_port
from tests.test_docs import NAMED_FILE, ROOT, blocks
from tests.web.conftest import wait_for
from walkinghead import Tls, blocking

PAGE = ROOT / "docs/deployment.md"
COMMANDS = [
    *re.findall(r"^\$ (.*)", "".join(blocks(PAGE, "console")), re.MULTILINE),
    *"".join(blocks(PAGE, "sh")).splitlines(),
]
# The tests cannot edit /etc/hosts, so each replica's own resolver is given the page's lines.
RESOLVER = """
import socket

real = socket.getaddrinfo

def getaddrinfo(host, port, *rest, **options):
    flags = options.get("flags", rest[3] if rest[3:] else 0)
    is_ours = host in ("counter", b"counter") and not flags & socket.AI_NUMERICHOST
    hosts = {hosts} if is_ours else [host]
    return [found for each in hosts for found in real(each, port, *rest, **options)]

socket.getaddrinfo = getaddrinfo
"""


def block_with(language, text):
    [block] = [each for each in blocks(PAGE, language) if text in each]
    return block


def command_like(pattern):
    [command] = [each for each in COMMANDS if re.search(pattern, each)]
    return command


def fetch(url, method="GET"):
    """Return the body of a success, or else `None`."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(url, method=method), timeout=WAIT_TIMEOUT) as reply:
            return reply.read().decode()
    except urllib.error.HTTPError as refusal:
        refusal.close()
    except OSError:
        pass
    return None


class Shell:
    """Runs the page's commands in a folder that has the page's files."""

    def __init__(self, folder, stack):
        self.folder, self._stack = folder, stack
        self.environment = {k: v for k, v in os.environ.items() if "WALKINGHEAD" not in k}
        self.environment |= {"HOME": str(folder), "PYTHONPATH": f"{folder}:{ROOT}"}
        self.environment["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        for name, source in NAMED_FILE.findall(PAGE.read_text()):
            (folder / name).write_text(source)

    def run(self, script):
        return subprocess.check_output(
            ["sh", "-ec", script],
            cwd=self.folder,
            env=self.environment,
            text=True,
            timeout=WAIT_TIMEOUT,
        )

    def start(self, command):
        log = self.folder / f"{len(list(self.folder.glob('*.log')))}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                ["env", *shlex.split(command)],
                cwd=self.folder,
                env=self.environment,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )
        process.shown = log.read_text
        self._stack.callback(self._kill, process)
        return process

    @staticmethod
    def _kill(process):
        if process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        print(process.args, process.shown())  # pytest shows this after a failure.


def stop(process):
    process.terminate()
    # uvicorn ends by raising the signal again, once it has shut down.
    assert process.wait(WAIT_TIMEOUT) in (0, -signal.SIGTERM if "uvicorn" in process.args else 0)
    assert "Traceback" not in process.shown()


@pytest.fixture
def shell(tmp_path):
    with ExitStack() as stack:
        yield Shell(tmp_path, stack)


@pytest.fixture
def certificates(shell):
    if not (shutil.which("openssl") and shell.run("openssl version").startswith("OpenSSL 3")):
        pytest.skip("OpenSSL 3 is missing")
    assert shell.run(block_with("sh", "openssl req")) == "node.pem: OK\n"


def test_each_web_server_sends_a_delayed_job_to_the_worker(shell):
    shell.environment["WALKINGHEAD_BROKER"] = "file:var/broker"
    worker = shell.start(command_like("^walkinghead queue work"))
    servers = {}
    for pattern in "^uvicorn web", "^gunicorn .*3$", "^gunicorn .*--preload":
        port, command = free_port(), command_like(pattern).replace("--workers 3", "--workers 2")
        flags = "--timeout-worker-healthcheck 60 --port " * ("uvicorn" in command)
        servers[port] = shell.start(f"{command} {flags or '--bind 127.0.0.1:'}{port}")
    for port in servers:
        url = f"http://127.0.0.1:{port}/sign-up/{port}"
        assert json.loads(wait_for(lambda url=url: fetch(url, "POST")))["job"]
    wait_for(lambda: worker.shown().count("welcome") == 3)
    for process in *servers.values(), worker:
        stop(process)
    assert re.findall(r"welcome, (\d+)", worker.shown()) == list(map(str, servers))


@pytest.mark.usefixtures("certificates")
def test_the_commands_of_the_systemd_units_with_strict_tls_and_the_health_check(shell):
    address, metrics = (f"127.0.0.1:{free_port()}" for _ in range(2))

    def start_unit(name, flags=""):
        unit = block_with("ini", f"/{name}.service\n[Unit]").replace("\\\n", "")
        unit = re.sub("/etc/myapp|/var/lib/myapp", str(shell.folder), unit)
        unit = unit.replace("/srv/myapp/.venv/bin/", "").replace("0.0.0.0:1234", address)
        settings = dict(re.findall(r"^(\w+)=(.*)", unit, re.MULTILINE))
        process = shell.start(f"{settings.get('Environment', '')} {settings['ExecStart']} {flags}")
        wait_for(lambda: "ready" in process.shown())
        return process

    broker, worker = start_unit("myapp-broker", f"--metrics {metrics}"), start_unit("myapp-worker@")
    tls = Tls.from_files(ca=shell.folder / "ca.pem")
    tls.client.verify_flags |= ssl.VERIFY_X509_STRICT  # As on Python 3.13.
    secret = (shell.folder / "secret").read_text().strip()
    with blocking.connect(f"tcp://{address}", secret=secret, tls=tls) as client:
        client.enqueue("mail", "ada").wait_processed(timeout=WAIT_TIMEOUT)
    assert "welcome, ada" in worker.shown()
    served = set(re.findall(r"^\w+", fetch(f"http://{metrics}/metrics"), re.MULTILINE))
    named = set(re.findall(r"`(walkinghead_\w+)`", PAGE.read_text()))
    assert (len(named) > 3, named - served) == (True, set())
    check = command_like("^walkinghead status").replace("127.0.0.1:1234", address)
    assert "mail" in shell.run(check)
    stop(worker)
    stop(broker)
    assert shell.run(f"{check} --connect-timeout 0.1 || echo $?") == "1\n"


@pytest.mark.skipif(sys.platform != "linux", reason="it needs several loopback addresses")
@pytest.mark.usefixtures("certificates")
def test_three_replicas_behind_one_name_form_a_group_that_outlasts_a_restart(shell):
    hosts = re.findall(r"^(\S+) counter$", block_with("text", " counter\n"), re.MULTILINE)
    (shell.folder / "sitecustomize.py").write_text(RESOLVER.format(hosts=hosts))
    port, http = free_port(), free_port()
    shell.environment |= {"JOIN": f"counter:{port}", "WALKINGHEAD_SECRET": "s", "TLS_FOLDER": "."}

    def start(host):
        command = command_like(f"^LISTEN={host}").replace(":7000", f":{port}")
        return shell.start(f"{command} --port {http}")

    def expect_count(count):
        expected = [f'{{"count":{count},"members":3}}'] * 3
        wait_for(lambda: [fetch(f"http://{host}:{http}/count") for host in hosts] == expected)

    replicas = [start(host) for host in hosts]
    expect_count(0)
    assert all(fetch(f"http://{host}:{http}/add", "POST") for host in hosts)
    expect_count(3)
    stop(replicas[0])
    assert fetch(f"http://{hosts[1]}:{http}/add", "POST")
    start(hosts[0])
    expect_count(4)
    assert fetch(f"http://{hosts[0]}:{http}/live")


def test_a_restored_broker_is_back_at_the_moment_of_its_backup(shell):
    url = f"file:{shell.folder}/var/broker"
    with blocking.connect(url) as client, client.open_store("flags") as flags:
        client.enqueue("mail", "before")
        flags.put("beta", "before")
        shell.run(command_like("^walkinghead backup"))
        client.purge_queue("mail")
        client.enqueue("mail", "after")
        flags.put("beta", "after")
        with client.lock("report") as lock:
            token = lock.fencing_token
    assert "mail" in shell.run(block_with("sh", "cp -a"))
    with blocking.connect(url) as client, client.open_store("flags") as flags:
        assert [job.payload for job in client.peek("mail")] == ["before"]
        assert flags.get("beta").value == "before"
        with client.lock("report") as lock:
            assert lock.fencing_token > token


def test_a_store_is_copied_to_nats(shell):
    values = {"beta": True, "limits": {"ada": 5}, "raw key": b"\xff"}
    with (
        blocking.connect(f"file:{shell.folder}/var/broker") as old,
        old.open_store("flags") as flags,
    ):
        for key, value in values.items():
            flags.put(key, value)
    with run_server(shell.folder / "nats") as server:
        shell.run(re.sub(r"nats://\S+", server.url, command_like("^python copy_store")))
        with blocking.connect(server.url) as new, new.open_store("flags") as flags:
            assert flags.keys() == sorted(values)
            assert {key: flags.get(key).value for key in values} == values


def texts_in(file):
    """Yield each string of a module but its docstrings, with a NUL for each variable part."""
    nodes = list(ast.walk(ast.parse(file.read_text())))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        if isinstance(node, ast.JoinedStr):
            yield "".join(p.value if isinstance(p, ast.Constant) else "\0" for p in node.values)
        elif isinstance(node, ast.Constant) and node not in docstrings:
            yield re.sub("%[sd]", "\0", str(node.value))


def test_each_text_that_troubleshooting_quotes_is_in_the_source():
    files = set((ROOT / "walkinghead").rglob("*.py")) - set(ROOT.glob("*/testing/**/*.py"))
    source = "\n".join(text for file in files for text in texts_in(file))
    symptoms, errors = (ROOT / "docs/troubleshooting.md").read_text().split("\n## By error text")
    in_tables = re.findall(r"^\| `(.*?)` \|", errors, re.MULTILINE)
    in_prose = re.findall(r"(?:log says|logs|look for) `(.*?)`", symptoms)
    missing = [
        quote
        for quote in in_tables + in_prose
        if not re.search(r"\0.*".join(map(re.escape, re.split("<.*?>", quote))), source)
    ]
    assert (len(in_tables) > 60, len(in_prose) > 4, missing) == (True, True, [])
