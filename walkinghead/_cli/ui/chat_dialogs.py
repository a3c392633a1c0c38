"""The dialogs with which one creates a group, picks one to join, or re-forms one."""

from typing import Any, ClassVar, NamedTuple, TypeVar, get_args

from rich.text import Text
from textual import on, work
from textual.app import ComposeResult
from textual.binding import BindingType
from textual.containers import Horizontal, Vertical
from textual.screen import ModalScreen
from textual.widgets import Button, Input, Label, OptionList, Select, Static

from ... import aio
from ..._core.address import Address
from ..._core.errors import WalkingheadError
from ..._core.sanitize import sanitize
from ...group import GroupListing
from ...group._machines.config import Multicast, OnSplit, Order

T = TypeVar("T")

LIST_TIMEOUT, REFRESH_INTERVAL = 3.0, 1.0
_CHOICES = {
    "order": ("Order", Order, "total"),
    "multicast": ("Multicast", Multicast, "reliable"),
    "on_split": ("On a split", OnSplit, "stop"),
}
_REFORM_WARNING = """\
The group will go on with only the members that are in reach. Do this only if the others are gone \
for good.

If they are only cut off, there will be two groups until they meet again. The larger one then \
wins, and the two sides never see what the other said meanwhile.
"""


class JoinRequest(NamedTuple):
    """What a dialog returns: a group's name, and how to create or join it."""

    name: str
    options: dict[str, Any]
    """Keyword arguments for `open_group`."""


class _Dialog(ModalScreen[T | None]):
    """A framed dialog. Escape closes it with the result `None`."""

    DEFAULT_CSS = """
    _Dialog { align: center middle; }
    _Dialog > Vertical {
        width: 68; max-width: 100%; height: auto; padding: 1 2;
        border: round $primary; background: $surface;
    }
    _Dialog Horizontal { height: 1; margin-bottom: 1; }
    _Dialog Label { width: 12; }
    _Dialog Input, _Dialog Select { width: 1fr; }
    _Dialog Input, _Dialog SelectCurrent { background: $boost; }
    _Dialog Button { margin-right: 2; }
    _Dialog OptionList { height: 8; background: $boost; }
    _Dialog #error { color: $text-error; }
    """
    BINDINGS: ClassVar[list[BindingType]] = [("escape", "dismiss", "Cancel")]

    def _frame(self, title: str, keys: str) -> Vertical:
        frame = Vertical()
        frame.border_title, frame.border_subtitle = title, f"{keys} · Esc cancels"
        return frame


class ReformDialog(_Dialog[bool]):
    """Asks before a stalled group is re-formed, since that can split the group in two."""

    def compose(self) -> ComposeResult:
        with self._frame("Re-form the group?", "Enter re-forms"):
            yield Static(_REFORM_WARNING)
            yield Button("Re-form", "warning", compact=True)

    def on_button_pressed(self) -> None:
        self.dismiss(result=True)


class _GroupDialog(_Dialog[JoinRequest]):
    """A dialog that chooses a group to enter. It has a line for errors."""

    def __init__(self, node: aio.Node, seeds: list[Address]) -> None:
        super().__init__()
        self._node, self._seeds = node, seeds
        self._error_label = Static(id="error", markup=False)

    def on_input_changed(self, event: Input.Changed) -> None:
        if event.value:
            self._error_label.update("")


class CreateDialog(_GroupDialog):
    """Asks for a new group's name and options."""

    def compose(self) -> ComposeResult:
        with self._frame("Create a group", "Tab moves · Enter chooses"):
            yield Horizontal(Label("Name"), Input(id="name", compact=True))
            for option, (label, kind, usual) in _CHOICES.items():
                choices = get_args(kind)
                select = Select.from_values(
                    choices, value=usual, allow_blank=False, id=option, compact=True
                )
                yield Horizontal(Label(label), select)
            yield Horizontal(Button("Create", "primary", id="create", compact=True))
            yield self._error_label

    @on(Input.Submitted)
    @on(Button.Pressed)
    async def _create(self) -> None:
        name = self.query_one(Input).value.strip()
        if not name:
            self._error_label.update("A group needs a name.")
        elif any(each.name == name for each in await aio.list_groups(self._node)):
            self._error_label.update("There is such a group already: Ctrl+O lists it.")
        else:
            options: dict[str, Any] = {each.id or "": each.value for each in self.query(Select)}
            self.dismiss(JoinRequest(name, options | {"join": self._seeds or None, "create": True}))


class JoinDialog(_GroupDialog):
    """Lists the groups that the seeds know of, and keeps that list fresh."""

    AUTO_FOCUS = "OptionList"

    def __init__(self, node: aio.Node, seeds: list[Address]) -> None:
        super().__init__(node, seeds)
        self._listings: list[GroupListing] = []
        self._list = OptionList(compact=True)

    def compose(self) -> ComposeResult:
        with self._frame("Join a group", "Enter joins · Tab moves"):
            yield Horizontal(Label("Also ask"), Input(placeholder="HOST:PORT", compact=True))
            yield self._list
            yield self._error_label

    def on_mount(self) -> None:
        self._ask(self._seeds)
        self.set_interval(REFRESH_INTERVAL, self._show_known)

    @on(Input.Submitted)
    def _ask_another(self, event: Input.Submitted) -> None:
        try:
            self._ask([Address.parse(event.value.strip())])
        except ValueError as error:
            self._error_label.update(sanitize(str(error)))

    @on(OptionList.OptionSelected)
    def _join(self, event: OptionList.OptionSelected) -> None:
        listing = self._listings[event.option_index]
        self.dismiss(JoinRequest(listing.name, {"join": listing.addresses}))

    @work(exclusive=True)
    async def _ask(self, addresses: list[Address]) -> None:
        self._error_label.update("Asking…" if addresses else "")
        try:
            await aio.list_groups(self._node, addresses or None, connect_timeout=LIST_TIMEOUT)
        except WalkingheadError as error:
            self._error_label.update(sanitize(str(error)))
            return
        self._seeds += [each for each in addresses if each not in self._seeds]
        await self._show_known()
        self._error_label.update("" if self._listings else "No group is known yet.")
        if self._listings:
            self._list.focus()

    async def _show_known(self) -> None:
        if (listings := await aio.list_groups(self._node)) != self._listings:
            self._listings, place = listings, self._list.highlighted or 0
            self._list.set_options(map(_line_for, listings))
            self._list.highlighted = min(place, len(listings) - 1) if listings else None
            self._error_label.update("")


def _line_for(listing: GroupListing) -> Text:
    about = f"  {listing.order}{', frozen' * listing.is_frozen}: {', '.join(listing.members)}"
    return Text.assemble((sanitize(listing.name), "bold"), sanitize(about))
