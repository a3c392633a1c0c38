import signal

from tests.support import free_port


def ask(node, line, event):
    count = len(node.all(event))
    node.type(f"{line}\n".encode())
    node.wait_until(lambda: len(node.all(event)) > count)
    return node.all(event)[count]


def test_a_feed_outlives_its_root_and_every_command_answers(start):
    first = start("ring", "--bits", 32)
    nodes = [first, *(start("ring", "--bits", 32, "--join", first.address) for _ in range(2))]
    assert {len(node.first("ready")["id"]) for node in nodes} == {8}
    assert ask(first, "create news", "created")["topic"] == "news"
    owner = ask(first, "lookup news ", "owner")
    root, publisher, subscriber = sorted(nodes, key=lambda node: node.address != owner["address"])
    assert (owner["key"], owner["id"]) == ("news", root.first("ready")["id"])
    for topic in ("news", "sport", "news"):
        ask(subscriber, f"subscribe {topic}", "subscribed")
    ask(subscriber, "unsubscribe sport", "unsubscribed")
    assert ask(subscriber, "subs", "subs")["topics"] == ["news"]
    assert ask(root, "topics", "topics")["topics"][0] == {
        "topic": "news",
        "role": "root",
        "roles": ["root"],
    }
    table = ask(root, "fingertable", "fingertable")
    assert {table["predecessor"], *table["successors"]} <= {publisher.address, subscriber.address}
    texts = [f" item  {number} " for number in range(200)]
    for text in texts:
        publisher.type(f"publish news {text}\n".encode())
        if text == texts[100]:
            root.stop()
    subscriber.wait_until(lambda: len(subscriber.all("message")) == 200)
    assert [event["text"] for event in subscriber.all("message")] == texts
    assert (publisher.finish(b"exit\n"), len(publisher.all("published"))) == (0, 200)
    assert subscriber.stop(signal.SIGTERM) == 0


def test_mistakes_get_errors_and_it_serves_on_after_its_input(start):
    node = start("ring")
    for line, reason in [
        ("frobnicate", "no command"),
        ("publish news", "publish TOPIC TEXT"),
        ("test all", "test create|"),
        (f"subscribe {'t' * 256}", "255 bytes"),
        (f"publish t {'x' * (2**20 + 9)}", "size limit"),
    ]:
        assert reason in ask(node, line, "error")["reason"]
    assert "exit" in ask(node, "help", "help")["commands"]
    node.process.stdin.close()
    assert ask(start("ring", "--join", node.address), "fingertable", "fingertable")[
        "successors"
    ] == [node.address]
    assert node.stop(signal.SIGINT) == 0


def test_the_experiment_delivers_everything(start):
    first = start("ring")
    result = ask(first, "test", "test")
    assert (result["nodes"], result["share"], result["expected"] > 100) == (20, 1, True)
    second = start("ring", "--join", first.address)
    second.first("ready")
    for stage in ("create", "subscribe", "publish"):
        assert [ask(node, f"test {stage}", "test")["nodes"] for node in (first, second)] == [2, 2]
    result = ask(second, "test print", "test")
    assert (result["nodes"], result["delivered"]) == (2, result["expected"])


def test_a_failed_join_is_one_sentence(start):
    node = start("ring", "--join", address := f"127.0.0.1:{free_port()}", "--connect-timeout", 0.3)
    assert (node.wait(), node.events) == (1, [])
    assert address in node.errors.splitlines()[-1]
