"""The chat under Textual's pilot, against real nodes."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager

import pytest
from textual.widgets import Input, OptionList, Select

from tests.cli.ui.piloting import SIZE, enter, eventually, lines_of
from tests.support import free_port, under_asyncio
from walkinghead import RefusedError, aio
from walkinghead._cli.ui import chat_room
from walkinghead._cli.ui.chat import Chat
from walkinghead._cli.ui.chat_dialogs import JoinRequest, ReformDialog
from walkinghead._cli.ui.ordering_inspector import OrderingInspector
from walkinghead.group import Message, View


@asynccontextmanager
async def open_chat(*seeds):
    async with aio.open_node() as node, Chat(node, "ada", seeds).run_test(size=SIZE) as pilot:
        yield node, pilot


@asynccontextmanager
async def open_member(nick, name="room", **options):
    async with aio.open_node() as node, aio.open_group(node, name, nick=nick, **options) as group:
        yield node, group


async def create(pilot, name, **choices):
    await pilot.press("ctrl+n", *name)
    for option, value in choices.items():
        pilot.app.screen.query_one(f"#{option}", Select).value = value
    await pilot.press("enter")
    await eventually(lambda: (room := pilot.app.room) and room.request.name == name and room.group)
    return pilot.app.room


def said_in(room):
    return [line for line in lines_of(room.query_one("#messages")) if not line.startswith("view")]


def shown_by(room, selector):
    return str(room.query_one(selector).content)


async def next_of(kind, group):
    async for event in group:
        if isinstance(event, kind):
            return event
    raise AssertionError("the group has ended")


@under_asyncio
async def test_creating_chatting_freezing_and_leaving():
    async with open_chat() as (node, pilot):
        room = await create(pilot, "room", order="causal", multicast="basic", on_split="continue")
        async with open_member("bo", join=node.address) as (_, bo):
            assert (bo.order, bo.multicast, bo.on_split) == ("causal", "basic", "continue")
            await pilot.press(*"hi", "enter")
            assert (await next_of(Message, bo)).payload == "hi"
            await bo.send("[bold red]\x1b[2Jhello")
            await eventually(lambda: len(said_in(room)) == 2)
            assert said_in(room) == ["ada: hi", "bo: [bold red]\\u001b[2Jhello"]
            assert shown_by(room, "#members").splitlines() == ["★ ada (you)", "  bo"]

            await pilot.press("ctrl+r")
            await eventually(lambda: "frozen" in said_in(room)[-1])
            with pytest.raises(RefusedError, match="frozen"):
                async with open_member("cy", join=node.address):
                    pass

            await pilot.press("ctrl+l")
            assert [each.nick for each in (await next_of(View, bo)).members] == ["bo"]
            await eventually(lambda: not pilot.app.rooms)


@under_asyncio
async def test_groups_are_listed_and_each_has_a_tab():
    async with open_member("bo") as (seed, bo), open_chat(seed.address) as (_, pilot):
        await eventually(
            lambda: any(each.option_count for each in pilot.app.screen.query(OptionList))
        )
        assert str(pilot.app.screen.query_one(OptionList).options[0].prompt) == "room  total: bo"
        await pilot.press("enter")
        await eventually(lambda: pilot.app.room and pilot.app.room.group)
        other = await create(pilot, "other")
        await pilot.press(*"1", "enter", "ctrl+g")
        await eventually(lambda: pilot.app.room is not other)
        await pilot.pause()
        await pilot.press(*"2", "enter")
        assert (await next_of(Message, bo)).payload == "2"
        await pilot.press("ctrl+g")
        await eventually(lambda: said_in(other) == ["ada: 1"])
        await pilot.press("ctrl+q")
        assert [each.nick for each in (await next_of(View, bo)).members] == ["bo"]


@pytest.mark.parametrize("key", ["ctrl+l", "ctrl+q", "ctrl+c"])
@under_asyncio
async def test_a_leader_that_goes_hands_the_group_on(key):
    async with open_chat() as (node, pilot):
        await create(pilot, "room")
        async with open_member("bo", join=node.address) as (_, bo):
            await next_of(View, bo)
            await pilot.press(key)
            event = await bo.receive()
            assert isinstance(event, View)
            assert event.members == (bo.me,)


@under_asyncio
async def test_a_group_whose_founder_was_killed_can_be_re_formed(start, monkeypatch):
    def has_said(room, words):
        return words in " ".join(said_in(room))

    founder = start("group", "join", "room", "--nick", "bo")
    seed = await asyncio.to_thread(lambda: founder.address)
    async with open_chat() as (node, pilot):
        await pilot.app._enter(JoinRequest("room", {"join": seed}))
        room = pilot.app.room
        await eventually(lambda: "ada" in shown_by(room, "#members"))
        await pilot.press("ctrl+f")
        assert not isinstance(pilot.app.screen, ReformDialog)
        await asyncio.to_thread(founder.stop)
        await eventually(lambda: has_said(room, "Ctrl+F re-forms"))
        await pilot.pause(0.2)
        keys = {key.description: key.region.right for key in pilot.app.query("FooterKey")}
        assert "Re-form" in keys
        assert max(keys.values()) <= SIZE[0]

        await pilot.press("ctrl+f", "ctrl+f", "escape")
        assert (len(pilot.app.screen_stack), has_said(room, "re-forming")) == (1, False)
        monkeypatch.setattr(chat_room, "JOIN_TIMEOUT", 1.5)
        async with open_chat() as (_, newcomer):
            await newcomer.app._enter(JoinRequest("room", {"join": node.address}))
            await eventually(lambda: has_said(newcomer.app.room, "press Ctrl+F"))

        await pilot.press("ctrl+f", "enter")
        await eventually(lambda: shown_by(room, "#members") == "★ ada (you)")
        assert "ctrl+r" in pilot.app.active_bindings
        async with open_member("bo", join=node.address) as (_, bo):
            await pilot.press(*"hi", "enter")
            assert (await next_of(Message, bo)).payload == "hi"


@under_asyncio
async def test_a_long_line_is_shown_whole_at_any_width_and_from_a_hidden_tab():
    async with open_chat() as (_, pilot):
        room, text = await create(pilot, "room"), "0123456789" * 120
        await create(pilot, "other")
        await room.group.send(text)
        feed = room.query_one("#messages")
        await eventually(lambda: len(lines_of(feed)) > 1)
        await pilot.press("ctrl+g")
        for size in (SIZE, (50, 24)):
            await pilot.resize_terminal(*size)
            await pilot.pause()
            assert max(map(len, lines_of(feed))) == feed.scrollable_content_region.width
            assert text in "".join(lines_of(feed))


@under_asyncio
async def test_the_dialogs_say_what_is_wrong():
    async with open_chat() as (_, pilot):
        await create(pilot, "room")
        await pilot.press("ctrl+n", "enter")
        await eventually(lambda: "needs a name" in shown_by(pilot.app.screen, "#error"))
        await pilot.press(*"room", "enter")
        await eventually(lambda: "already" in shown_by(pilot.app.screen, "#error"))
        await pilot.press("escape", "ctrl+o")
        await enter(pilot, pilot.app.screen.query_one(Input), f"127.0.0.1:{free_port()}")
        await eventually(lambda: "refused" in shown_by(pilot.app.screen, "#error"))


@asynccontextmanager
async def holding_a_question_and_its_answer(order):
    async with open_chat() as (node, pilot), AsyncExitStack() as stack:
        room = await create(pilot, "room", order=order)
        _, bo = await stack.enter_async_context(open_member("bo", join=node.address))
        _, cy = await stack.enter_async_context(open_member("cy", join=node.address))
        await pilot.press("ctrl+t")
        await eventually(lambda: "cy=0" in shown_by(room, "#clock"))
        await pilot.press("ctrl+b")
        await eventually(lambda: OrderingInspector(room.group._inner).is_gate_shut)
        gate = room.query_one("#gate")
        await bo.send("why?")
        await next_of(Message, cy)
        await eventually(lambda: gate.option_count == 1)
        await cy.send("because")
        await eventually(lambda: gate.option_count == 2)
        await next_of(Message, bo)
        yield node, pilot, room
        await next_of(Message, bo)
        await next_of(Message, cy)


@pytest.mark.parametrize("order", ["causal", "total", "causal-total"])
@under_asyncio
async def test_an_answer_that_is_let_in_first_waits_for_its_question(order):
    async with holding_a_question_and_its_answer(order) as (_, pilot, room):
        await pilot.click("#down")
        await pilot.click("#gate", offset=(2, 1))
        await eventually(lambda: "cy #1 because waits for" in shown_by(room, "#held-back"))
        assert not said_in(room)
        await pilot.click("#release")
        await eventually(lambda: said_in(room) == ["bo: why?", "cy: because"])
        await eventually(lambda: shown_by(room, "#clock").endswith("ada=0  bo=1  cy=1"))


@under_asyncio
async def test_fifo_lets_an_answer_overtake_its_question():
    async with holding_a_question_and_its_answer("fifo") as (_, pilot, room):
        await pilot.click("#down")
        await pilot.click("#release-all")
        await eventually(lambda: said_in(room) == ["cy: because", "bo: why?"])


@pytest.mark.parametrize("order", ["fifo", "total"])
@under_asyncio
async def test_a_new_view_lets_in_what_is_held(order):
    async with (
        holding_a_question_and_its_answer(order) as (node, _, room),
        open_member("di", join=node.address),
    ):
        await eventually(lambda: "di joined" in lines_of(room.query_one("#messages"))[-1])
        assert said_in(room) == ["bo: why?", "cy: because"]
