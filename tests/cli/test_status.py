"""`status`, `--metrics` and `-v`, on real processes."""

import http.client
import re
import signal
import subprocess
import sys
import time
from contextlib import closing

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support import WAIT_TIMEOUT, free_port
from walkinghead._cli.tables import lay_out
from walkinghead._core.describing import describe
from walkinghead._core.errors import ProtocolError
from walkinghead._core.status import MAX_ROWS, merge, read_status
from walkinghead.broker._machines.protocol.queues import Purge

SECRET = "hush-cluster"
ANYWHERE = "--listen", "127.0.0.1:0", "-s", SECRET


def status_of(start, server, condition=lambda status: True):
    watcher = start("status", server.address, "-s", SECRET, "--watch", "--interval", 0.1)
    watcher.wait_until(lambda: any(map(condition, watcher.all("status"))))
    assert watcher.stop(signal.SIGINT) == 0
    return next(filter(condition, watcher.all("status")))


def wait_for_log(command, pattern):
    end = time.monotonic() + WAIT_TIMEOUT
    while not (found := re.search(pattern, command.errors)):
        assert time.monotonic() < end, command.errors
        time.sleep(0.05)
    return found


def metrics_of(server):
    port = wait_for_log(server, r"metrics at http://127.0.0.1:(\d+)")[1]
    with closing(http.client.HTTPConnection("127.0.0.1", int(port), timeout=WAIT_TIMEOUT)) as web:
        web.request("GET", "/metrics")
        families = text_string_to_metric_families(web.getresponse().read().decode())
    return {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}


def test_a_brokers_queues_subscriptions_and_udp(start):
    listeners = "--udp", "127.0.0.1:0", "--metrics", "127.0.0.1:0"
    broker = start("broker", "--memory", *ANYWHERE, *listeners, "--max-attempts", 2, "-v")
    reach = "--broker", f"udp://{broker.first('ready')['udp']}", "-s", SECRET
    start("topic", "subscribe", "news.*", *reach).first("ready")
    assert start("queue", "send", "jobs", *reach).finish(b"a\nb\nc\n") == 0
    status = status_of(start, broker)
    assert [(each["name"], each["messages"]) for each in status["queues"]] == [("jobs", 3)]
    assert [each["patterns"] for each in status["subscriptions"]] == [["news.*"]]
    assert status["udp_links"][0]["transmissions"] > 0

    start("queue", "receive", "jobs", "--exec", "false", *reach)
    wait_for_log(broker, "(?s)(of jobs is a dead letter: attempt 2 failed.*){3}")
    assert "will be tried again: attempt 1 failed" in broker.errors
    assert "from link" not in broker.errors
    assert "to a client: it has hung up" in broker.errors
    metrics = metrics_of(broker)
    assert metrics["walkinghead_queues_retries_total", "jobs"] == 3
    assert metrics["walkinghead_broker_patterns",] == 1
    assert broker.stop(signal.SIGTERM) == 0


def test_a_groups_view(start):
    ada = start(
        "group", "join", "room", "--nick", "ada", *ANYWHERE, "--metrics", "127.0.0.1:0", "-v"
    )
    bo = start("group", "join", "room", "--nick", "bo", "--join", ada.address, *ANYWHERE)
    bo.first("ready")
    status = status_of(start, ada)
    [group] = status["groups"]
    assert (group["members"], group["leader"], group["held"]) == (["ada", "bo"], "ada", 0)
    assert [link["peer"] for link in status["links"]] == [bo.address]
    assert metrics_of(ada)["walkinghead_groups_members", "room"] == 2
    assert bo.finish() == 0
    wait_for_log(ada, "(?s)group room: proposed view 2: bo joins.*view 3: bo leaves")


def test_a_rings_fingers_and_trees(start):
    first = start("ring", *ANYWHERE)
    second = start("ring", "--join", first.address, *ANYWHERE)
    second.type(b"subscribe news\n")
    second.first("subscribed")
    status = status_of(start, second, lambda status: status["ring"]["predecessor"])
    assert status["ring"]["successors"] == [status["fingers"][0]["peer"]] == [first.address]
    assert "subscriber" in status["trees"][0]["roles"]


def test_a_meshs_roster_and_loads(start):
    first = start("mesh", "serve", "--memory", *ANYWHERE, "--metrics", "127.0.0.1:0")
    second = start("mesh", "serve", "--memory", *ANYWHERE, "--join", first.address, "--no-redirect")
    start("mesh", "client", "--server", second.address).first("ready")
    status = status_of(start, first, lambda status: any(row["load"] for row in status["roster"]))
    roster = {row["address"]: (row["reach"], row["load"]) for row in status["roster"]}
    assert roster == {first.address: ("self", 0), second.address: ("linked", 1)}
    assert metrics_of(first)["walkinghead_mesh_servers",] == 2
    refused = start("status", first.address, "--kind", "node", "-s", SECRET)
    assert (refused.wait(), "is a mesh server" in refused.errors) == (1, True)


@pytest.mark.parametrize("secret", [(), ("-s", "wrong")])
@pytest.mark.parametrize("server", [("broker",), ("mesh", "serve")])
def test_it_needs_the_secret(start, server, secret):
    fetcher = start("status", start(*server, "--memory", *ANYWHERE).address, *secret)
    assert (fetcher.wait(), fetcher.events, "secret" in fetcher.errors) == (1, [], True)


def test_a_watcher_outlasts_a_restart(start):
    serve = "broker", "--memory", "--listen", f"127.0.0.1:{free_port()}"
    broker = start(*serve)
    watcher = start("status", broker.address, "--watch", "--interval", 0.1)
    name = watcher.first("status")["node"]["id"]
    broker.stop()
    assert "refused" in watcher.first("unreachable")["reason"]
    wait_for_log(watcher, "refused; trying again")
    start(*serve)
    watcher.wait_until(lambda: watcher.all("status")[-1]["node"]["id"] != name)


def test_every_message_is_logged_and_no_secret_or_payload(start):
    first = start("mesh", "serve", "--memory", *ANYWHERE, "-vv")
    second = start("-vv", "mesh", "serve", "--memory", *ANYWHERE, "--join", first.address)
    user = "-u", "ada", "-s", "hush-user", "--register"
    client = start("mesh", "client", "--server", second.address, *user, "-vv")
    broker = start("broker", "--memory", *ANYWHERE, "-vv")
    publisher = start("topic", "publish", "news", "--broker", broker.address, "-s", SECRET, "-vv")
    assert client.finish(b"hush-payload\n") == publisher.finish(b"hush-payload\n") == 0
    wait_for_log(first, r"from link \d+: Authenticate")
    wait_for_log(second, r"from link \d+: Register username=ada")
    wait_for_log(broker, r"from link \d+: Publish first=1 topics=news")
    assert re.search(r"to link \d+: Login", client.errors)
    for each in (first, second, client, broker, publisher):
        assert "hush" not in each.errors
        assert "argon2" not in each.errors


@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [
        ("textual", ["chat"], "ui"),
        ("textual", ["topic", "console"], "ui"),
        ("prometheus_client", ["ring", "--metrics", "127.0.0.1:0"], "metrics"),
    ],
)
def test_a_missing_extra_is_named(module, arguments, extra):
    code = f"import sys, walkinghead.__main__ as it; sys.modules['{module}'] = None; it.main()"
    command = [sys.executable, "-c", code, *arguments]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=WAIT_TIMEOUT)
    assert (ended.returncode, f"pip install '.[{extra}]'" in ended.stderr) == (1, True)


def test_people_get_tables_that_fit_and_do_no_harm(monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    wide = {"name": "x" * 20, "members": ["ada", "bo"], "frozen": False, "leader": None}
    status = {"queues": [{"name": "\x1b[2J", "messages": 1200}], "links": [], "groups": [wide]}
    assert lay_out(status, coloured=False).splitlines() == [
        "queues",
        "  name       messages",
        "  \\u001b[2J  1,200",
        "",
        "groups",
        f"  - name: {'x' * 20}",
        "    members: ada, bo   frozen: no",
        "    leader: -",
    ]


def test_a_list_that_wraps_is_kept_apart_from_the_other_fields():
    members = [f"10.0.0.{each}:7000" for each in range(3)]
    group = {"name": "g", "members": members, "frozen": False, "voters": members[:1]}
    assert lay_out({"groups": [group]}, coloured=False, width=44).splitlines() == [
        "groups",
        "  - name: g",
        "    members: 10.0.0.0:7000, 10.0.0.1:7000,",
        "      10.0.0.2:7000",
        "    frozen: no   voters: 10.0.0.0:7000",
    ]


def test_a_peers_text_cannot_forge_a_line_of_the_log():
    assert str(describe(Purge(1, "q\n\x1b[2J"))) == r"Purge handle=1 queue='q\n\x1b[2J'"


def test_a_long_table_is_cut_and_says_so():
    status = merge([{"queues": [{}] * MAX_ROWS}, {"queues": [{}] * 5}])
    assert (len(status["queues"]), status["omitted"]) == (MAX_ROWS, {"queues": 5})


@pytest.mark.parametrize(
    "text",
    [
        *("", "[]", '{"a": 1}', '{"a": [1]}', pytest.param("[" * 100_000, id="deep")),
        *(f'{{"a": {{"b": {cell}}}}}' for cell in ("[[]]", "{}", "NaN", "1e400")),
    ],
)
def test_a_status_of_another_shape_is_refused(text):
    with pytest.raises(ProtocolError):
        read_status(text)
