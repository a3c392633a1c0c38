"""The chat: a tab for each group."""

import asyncio
import itertools
from collections.abc import Sequence
from contextlib import suppress
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.content import Content
from textual.widgets import Footer, Static, TabbedContent

from ... import aio
from ..._core.address import Address
from ..._core.sanitize import sanitize
from .chat_dialogs import CreateDialog, JoinDialog, JoinRequest, ReformDialog
from .chat_room import Room
from .common import TerminalApp

LEAVE_TIMEOUT = 3.0
_WELCOME = """You are in no group yet.

Ctrl+N creates one.
Ctrl+O lists the groups, to join one.

Others find your groups with
walkinghead chat --join {}"""


class Chat(TerminalApp):
    """The chat's app. It has a `Room` for each group, and the keys that act on the current one."""

    CSS = f"""{TerminalApp.CSS}
    #welcome {{ height: 1fr; content-align: center middle; text-align: center; }}
    TabbedContent, ContentSwitcher {{ height: 1fr; }}
    """
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("ctrl+n", "create", "New"),
        Binding("ctrl+o", "join", "Join"),
        Binding("ctrl+g", "next", "Next"),
        Binding("ctrl+t", "debug", "Debug"),
        Binding("ctrl+b", "hold", "Hold"),
        Binding("ctrl+r", "freeze", "Freeze"),
        Binding("ctrl+f", "reform", "Re-form", priority=True),
        Binding("ctrl+l", "leave", "Leave"),
        Binding("ctrl+q", "quit", "Quit", priority=True),
    ]

    def __init__(self, node: aio.Node, nick: str, seeds: Sequence[Address] = ()) -> None:
        super().__init__()
        self._node, self._nick, self._seeds = node, nick, list(seeds)
        self._serials = itertools.count(1)
        self._tabs = TabbedContent()
        self._welcome = Static(_WELCOME.format(node.address), id="welcome", markup=False)

    @property
    def room(self) -> Room | None:
        pane = self._tabs.active_pane
        return pane if isinstance(pane, Room) else None

    @property
    def rooms(self) -> list[Room]:
        return list(self._tabs.query(Room))

    def compose(self) -> ComposeResult:
        heading = f"walkinghead chat · {sanitize(self._nick)} at {self._node.address}"
        yield Static(heading, id="heading", markup=False)
        yield self._welcome
        yield self._tabs
        yield Footer()

    def on_mount(self) -> None:
        self._update_layout()
        if self._seeds:
            self.action_join()

    def on_tabbed_content_tab_activated(self) -> None:
        if self.room:
            self.room.focus_input()
        self.refresh_bindings()

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool | None:
        # A stalled group cannot be frozen, so Re-form takes the place of Freeze in the footer.
        is_stalled = self._tabs.display and self.room is not None and self.room.is_stalled
        if action == ("freeze" if is_stalled else "reform"):
            return False
        is_for_a_room = action in ("next", "debug", "hold", "freeze", "leave")
        return None if is_for_a_room and not self._tabs.display else True

    def action_create(self) -> None:
        self.push_screen(CreateDialog(self._node, self._seeds), self._enter)

    def action_join(self) -> None:
        self.push_screen(JoinDialog(self._node, self._seeds), self._enter)

    def action_next(self) -> None:
        if self.room and (rooms := self.rooms):
            self._tabs.active = rooms[(rooms.index(self.room) + 1) % len(rooms)].id or ""

    def action_debug(self) -> None:
        if self.room:
            self.room.toggle_debug()

    def action_hold(self) -> None:
        if self.room:
            self.room.toggle_hold()

    def action_freeze(self) -> None:
        if self.room:
            self.room.freeze()

    def action_reform(self) -> None:
        has_dialog = len(self.screen_stack) > 1
        if (room := self.room) and not has_dialog:

            def reform_if(is_confirmed: bool | None) -> None:
                if is_confirmed:
                    room.reform()

            self.push_screen(ReformDialog(), reform_if)

    def action_leave(self) -> None:
        if self.room:
            self.run_worker(self._leave(self.room))

    async def action_quit(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(LEAVE_TIMEOUT):
                await asyncio.gather(*(room.leave() for room in self.rooms))
        self.exit()

    async def _enter(self, request: JoinRequest | None) -> None:
        if request is None:
            return
        room = next(
            (r for r in self.rooms if r.request.name == request.name and not r.has_ended), None
        )
        if room is None:
            title = Content(sanitize(request.name)[:20])
            room = Room(title, f"room{next(self._serials)}", self._node, self._nick, request)
            await self._tabs.add_pane(room)
        self._tabs.active = room.id or ""
        self._update_layout()
        room.focus_input()

    async def _leave(self, room: Room) -> None:
        await room.leave()
        if room in self.rooms:
            await self._tabs.remove_pane(room.id or "")
        self._update_layout()

    def _update_layout(self) -> None:
        self._tabs.display, self._welcome.display = bool(self.rooms), not self.rooms
        self.refresh_bindings()
