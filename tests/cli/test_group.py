"""The group commands, as real processes with real signals."""

import signal


def start_room(start, nicks, *settings):
    members = {nicks[0]: start("group", "join", "room", "--nick", nicks[0], *settings)}
    for nick in nicks[1:]:
        members[nick] = start(
            "group", "join", "room", "--nick", nick, "--join", members[nicks[0]].address
        )
    wait_for_view(members)
    return members


def wait_for_view(members):
    for member in members.values():
        member.wait_until(
            lambda m=member: [set(v["members"]) for v in m.all("view")][-1:] == [set(members)]
        )


def texts(member):
    return [event["text"] for event in member.all("message")]


def test_total_order_outlives_sigkill_of_its_leader(start):
    members = start_room(start, "abc")
    for nick, member in members.items():
        member.type("".join(f"{nick} {n}\n" for n in range(3000)).encode())
    (leader := members.pop("a")).wait_until(lambda: len(leader.events) > 1000)
    leader.stop()
    wait_for_view(members)
    for member in members.values():
        member.wait_until(lambda m=member: {"b 2999", "c 2999"} <= set(texts(m)))
    history = texts(members["b"])
    assert history == texts(members["c"])
    assert history[: len(texts(leader))] == texts(leader)
    assert [text for text in history if text[0] == "c"] == [f"c {n}" for n in range(3000)]


def test_commands_listing_and_leaving(start):
    a, b, c = start_room(start, "abc", "--order", "fifo").values()
    listed = start("group", "list", "--at", c.address).first("group")
    assert (listed["name"], listed["order"], sorted(listed["members"])) == (
        "room",
        "fifo",
        list("abc"),
    )
    a.type(b"/freeze\n")
    c.first("frozen")
    late = start("group", "join", "room", "--join", b.address)
    assert (late.wait(), "frozen" in late.errors) == (1, True)
    assert a.stop(signal.SIGTERM) == 0
    assert b.finish(b"//slash\n/unknown\nbye\n/leave\nunsent\n") == 0
    assert "/unknown was not sent" in b.errors
    wait_for_view({"c": c})
    c.type(b"/disband\n")
    assert c.wait() == 0
    assert texts(b) == texts(c) == ["/slash", "bye"]


def test_a_lone_cr_ends_no_line_and_gets_a_warning(start):
    member = start("group", "join", "room")
    assert member.finish(b"one\rtwo") == 0
    assert (texts(member), "taken as one line" in member.errors) == (["one\rtwo"], True)
