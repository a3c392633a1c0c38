"""The topic console, on a client's side and on the broker's."""

from functools import partial
from typing import Any, ClassVar

import attrs
import trio
from rich.text import Text
from textual import on, work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.widgets import Button, DataTable, Footer, Input, Label, Static

from ... import aio
from ..._core.errors import WalkingheadError
from ..._core.gaps import describe_gap
from ..._core.sanitize import sanitize
from ...broker import UdpSettings
from ...broker._machines.client.transports import UdpTransport
from ...broker._machines.server.status import broker_status
from ..output import text_of
from .common import Feed, TerminalApp, inside
from .transcript import Transcript

REFRESH_INTERVAL = 0.25
ID_LENGTH = 6
"""How many characters of a client's id are shown."""


class _Console(TerminalApp):
    """The layout and the transcript of packets that both sides have."""

    CSS = f"""{TerminalApp.CSS}
    .form {{ height: 1; margin: 0 1; }}
    .form > * {{ margin-right: 1; }}
    .form Label {{ width: 8; }}
    .form Input {{ width: 1fr; background: $boost; }}
    .form Button {{ min-width: 13; }}
    .form #topic {{ width: 18; }}
    .form #timeout {{ width: 8; }}
    .form #hint {{ width: 1fr; color: $text-muted; }}
    #panes {{ height: 1fr; }}
    #panes > * {{ width: 1fr; height: 1fr; }}
    #panes > Transcript {{ width: 46; max-width: 60%; }}
    DataTable {{ border: round $secondary; background: transparent; scrollbar-size: 1 1; }}
    """
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("ctrl+t", "switch", "Acknowledgements on/off"),
        Binding("ctrl+q", "quit", "Quit", priority=True),
    ]

    def __init__(self) -> None:
        super().__init__()
        self._transcript = Transcript()

    def action_switch(self) -> None:
        self._transcript.toggle()


class ClientConsole(_Console):
    """Subscribes and publishes through one client over UDP."""

    def __init__(self, client: aio.Client, url: str, settings: UdpSettings) -> None:
        super().__init__()
        self._client, self._url, self._settings = client, url, settings
        self._subscription: aio.Subscription[Any] | None = None
        self._feed = Feed("publisher #sequence topic", "feed")
        self._heading = Static(id="heading", markup=False)

    def compose(self) -> ComposeResult:
        field, button = partial(Input, compact=True), partial(Button, compact=True)
        yield self._heading
        with Horizontal(classes="form"):
            yield Label("Pattern")
            yield field(placeholder="news.*", id="pattern")
            yield button("Subscribe", id="subscribe")
            yield button("Unsubscribe", id="unsubscribe")
        with Horizontal(classes="form"):
            yield Label("Publish")
            yield field(placeholder="topic", id="topic")
            yield field(placeholder="message, then Enter", id="message")
        with Horizontal(classes="form"):
            yield Label("Timeout")
            yield field(f"{self._settings.resend_timeout:g}", type="number", id="timeout")
            yield Static("s before a resend; Enter sets it · Tab moves on", id="hint")
        yield Horizontal(self._feed, self._transcript, id="panes")
        yield Footer()

    async def on_mount(self) -> None:
        driver = self._client._inner._connection.driver
        await inside(self._client, lambda: driver.set_tap(self._transcript.tap))
        self._show_state()
        self.set_interval(REFRESH_INTERVAL, self._show_state)
        self._read()

    @work
    async def _read(self) -> None:
        def note_gap(missed: int | None) -> None:
            self._feed.say(describe_gap(missed), "red")

        try:
            async with self._client.subscribe(on_gap=note_gap) as self._subscription:
                async for message in self._subscription:
                    text = text_of(lambda: message.payload)  # noqa: B023 - it is called at once
                    origin = f"{message.publisher[:ID_LENGTH]} #{message.sequence}"
                    self._feed.say(text, label=f"{origin} {message.topic}: ")
        except WalkingheadError as error:
            self._feed.say(str(error), "red")

    @on(Input.Submitted, "#pattern")
    @on(Button.Pressed, "#subscribe")
    def _subscribe(self) -> None:
        self._change(self._value_of("pattern"), adds=True)

    @on(Button.Pressed, "#unsubscribe")
    def _unsubscribe(self) -> None:
        self._change(self._value_of("pattern"), adds=False)

    @work
    async def _change(self, pattern: str, *, adds: bool) -> None:
        if (subscription := self._subscription) is None:
            self.show_error("the broker has not answered yet")
        elif not adds and pattern not in subscription.patterns:
            self.show_error(f"you are not subscribed to {pattern!r}")
        else:
            try:
                await (subscription.add if adds else subscription.remove)(pattern)
            except (WalkingheadError, ValueError, aio.ClosedResourceError) as error:
                self.show_error(error)
            else:
                self._feed.say(f"{'subscribed to' if adds else 'left'} {pattern}", "dim")

    @on(Input.Submitted, "#topic")
    def _go_to_message(self) -> None:
        self.query_one("#message").focus()

    @on(Input.Submitted, "#message")
    def _publish(self, event: Input.Submitted) -> None:
        try:
            self._client.publish_nowait(self._value_of("topic"), event.value)
        except (WalkingheadError, ValueError, aio.WouldBlock) as error:
            self.show_error(error)
        else:
            event.input.clear()

    @on(Input.Submitted, "#timeout")
    async def _set_timeout(self, event: Input.Submitted) -> None:
        try:
            settings = attrs.evolve(self._settings, resend_timeout=float(event.value or 0))
        except ValueError as error:
            self.show_error(error)
            return
        self._settings, line = settings, self._client._inner._connection

        def change() -> None:
            assert isinstance(line._transport, UdpTransport)
            line.apply(line._transport.connector.change_settings, settings, trio.current_time())

        await inside(self._client, change)

    def _value_of(self, field: str) -> str:
        return self.query_one(f"#{field}", Input).value.strip()

    def _show_state(self) -> None:
        state = "connected" if self._client.is_connected else "reconnecting"
        settings = f"{self._settings.arq}, {self._settings.resend_timeout:g} s"
        self._heading.update(f"topic console · {self._url} · {settings} · {state}")
        patterns = self._subscription.patterns if self._subscription else ()
        self._feed.border_subtitle = sanitize(" ".join(patterns)).replace("[", "\\[")


class BrokerConsole(_Console):
    """Shows the subscribers of a broker in this process."""

    def __init__(self, broker: aio.Broker) -> None:
        super().__init__()
        self._broker = broker
        self._table = DataTable[Any](cursor_type="none")
        self._table.border_title, self._table.can_focus = "subscribers", False
        self._rows: list[tuple[str, ...]] = []

    def compose(self) -> ComposeResult:
        yield Static(f"topic console · serving {self._broker.udp_url}", id="heading", markup=False)
        yield Horizontal(self._table, self._transcript, id="panes")
        yield Footer()

    async def on_mount(self) -> None:
        driver = self._broker._inner._udp_driver
        assert driver is not None
        await inside(self._broker, lambda: driver.set_tap(self._transcript.tap))
        self._table.add_columns("client", "patterns", "matched")
        self.set_interval(REFRESH_INTERVAL, self._show_subscribers)

    async def _show_subscribers(self) -> None:
        status: Any = await inside(
            self._broker, partial(broker_status, self._broker._inner._machine)
        )
        rows: list[tuple[str, ...]] = [
            (
                row["name"][:ID_LENGTH] + "?" * (not row["connected"]),
                " ".join(row["patterns"]),
                str(row["matched"]),
            )
            for row in status["subscriptions"]
            if row["patterns"]
        ]
        if rows != self._rows:
            self._rows = rows
            self._table.clear().add_rows([Text(sanitize(cell)) for cell in row] for row in rows)
