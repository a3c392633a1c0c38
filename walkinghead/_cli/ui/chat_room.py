"""One group's tab: its messages, its members, and a line to type in."""

from contextlib import suppress
from typing import Any

from rich.text import Text
from textual import on, work
from textual.app import ComposeResult
from textual.containers import Horizontal
from textual.content import Content
from textual.widgets import Input, Static, TabPane

from ... import aio
from ..._core.errors import WalkingheadError
from ..._core.sanitize import sanitize
from ...group import Frozen, Message, Rejoined, Stalled, View
from ...group._machines.member import REFORM_ADVICE
from ..output import text_of
from .chat_debug import DebugPane
from .chat_dialogs import JoinRequest
from .common import Feed, Toggle

JOIN_TIMEOUT = 10.0
_STALLED = (
    "out of touch with the group; trying again. "
    "If the others are gone for good, Ctrl+F re-forms the group without them."
)
_HOW_TO_REFORM = "To re-form it, press Ctrl+F in a member's chat. Then join again with Ctrl+O."


class Room(TabPane):
    """One group's tab. It is a member of the group for as long as it is open."""

    DEFAULT_CSS = """
    Room { height: 1fr; }
    Room > Horizontal { height: 1fr; }
    Room #members { width: 20; height: 1fr; border: round $secondary; }
    Room #line { background: $boost; }
    """

    def __init__(
        self, title: Content, id: str, node: aio.Node, nick: str, request: JoinRequest
    ) -> None:
        super().__init__(title, id=id)
        self._node, self._nick, self.request = node, nick, request
        self.group: aio.Group[Any] | None = None
        self.has_ended = False
        self.is_stalled = False
        """Whether this member has no leader in reach. Only then can it re-form the group."""
        self._view: View | None = None
        self._feed = Feed("joining…", "messages")
        self._members = Static(id="members")
        self._members.border_title = "members"
        self._debug = DebugPane()
        self._line = Input(placeholder="Type a message, and press Enter", id="line", compact=True)

    def compose(self) -> ComposeResult:
        yield Horizontal(self._feed, self._members)
        yield self._debug
        yield self._line

    def on_mount(self) -> None:
        self._run_member()

    def focus_input(self) -> None:
        self._line.focus()

    def toggle_debug(self) -> None:
        self._debug.display = not self._debug.display
        self.focus_input()
        self.call_after_refresh(self._feed.scroll_end, animate=False)

    def toggle_hold(self) -> None:
        if not self._debug.display:
            self.toggle_debug()
        self._debug.query_one(Toggle).toggle()

    @work
    async def freeze(self) -> None:
        if self.group:
            with suppress(WalkingheadError, aio.ClosedResourceError):  # `_run_member` shows it.
                await self.group.freeze()

    @work
    async def reform(self) -> None:
        if self.group and self.is_stalled:
            self._feed.say("re-forming the group…", "yellow")
            try:
                await self.group.reform()
            except WalkingheadError as error:
                self._feed.say(str(error), "red")
            except aio.ClosedResourceError:
                pass  # The user has left the group meanwhile.

    async def leave(self) -> None:
        if group := self.group:
            self.group, self._feed.border_title = None, "leaving…"
            await self._debug.detach()
            try:
                await group.aclose()
            except WalkingheadError as error:
                self.notify(sanitize(str(error)), severity="error", markup=False)

    @on(Input.Submitted, "#line")
    def _send(self, event: Input.Submitted) -> None:
        if not (self.group and event.value):
            return
        try:
            self.group.send_nowait(event.value)
        except aio.WouldBlock:
            self._feed.say("not sent: the group has not taken your earlier messages", "red")
        except (WalkingheadError, aio.ClosedResourceError) as error:
            self._feed.say(f"not sent: {error}", "red")
        else:
            self._line.clear()

    @work
    async def _run_member(self) -> None:
        name, options = self.request
        try:
            async with aio.open_group(
                self._node, name, nick=self._nick, connect_timeout=JOIN_TIMEOUT, **options
            ) as self.group:
                group = self.group
                self._feed.border_title = f"{group.order} · {group.multicast} · {group.on_split}"
                self._debug.attach(group)
                # Leaving ends the reading, and an error out of this block would cut it short.
                with suppress(aio.ClosedResourceError):
                    async for event in group:
                        self._show(event)
                    self._feed.say("the group has been disbanded", "red")
        except (WalkingheadError, ValueError) as error:
            self._feed.say(str(error), "red")
            if REFORM_ADVICE in str(error):  # The library's advice cannot name the chat's key.
                self._feed.say(_HOW_TO_REFORM, "yellow")
        self.group, self.has_ended = None, True
        self._set_stalled(is_stalled=False)
        self._feed.border_title = "not in the group · Ctrl+L closes the tab"

    def _show(self, event: object) -> None:
        match event:
            case Message():
                self._feed.say(text_of(lambda: event.payload), label=f"{event.sender.nick}: ")
            case View():
                self._show_view(event)
            case Frozen():
                self._members.border_title = "members · frozen"
                self._feed.say("the group is frozen: nobody else can join", "dim")
            case Stalled():
                self._set_stalled(is_stalled=True)
                self._feed.say(_STALLED, "yellow")
            case Rejoined(missed):
                self._set_stalled(is_stalled=False)
                self._feed.say(
                    "back in the group" + ", having missed some of it" * missed, "yellow"
                )

    def _set_stalled(self, *, is_stalled: bool) -> None:
        if is_stalled != self.is_stalled:
            self.is_stalled = is_stalled
            self.refresh_bindings()

    def _show_view(self, view: View) -> None:
        before, self._view = self._view, view
        old = before.members if before else ()
        changes = [f"{each.nick} left" for each in old if each not in view.members]
        changes += [f"{each.nick} joined" for each in view.members if before and each not in old]
        changes += [f"{view.leader.nick} leads"] * (not before or before.leader != view.leader)
        self._feed.say(f"view {view.id}: {', '.join(changes) or 'the same members'}", "dim")
        lines = (
            Text(f"{'★' if each == view.leader else ' '} {sanitize(each.nick)}", no_wrap=True)
            + Text(" (you)" * (each.nick == self._nick), "dim")
            for each in view.members
        )
        self._members.update(Text("\n").join(lines))
        self._members.border_subtitle = "★ leads"
