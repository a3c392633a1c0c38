"""One step of a schedule of faults."""

from typing import Any

FAULT_METHODS = "partition", "cut", "delay", "lose", "disconnect", "heal", "crash", "restart"


class Fault:
    """One step for `Network.play`: a pause, and then a call of one of the network's methods.

    `Fault(2, "cut", "a", "b")` waits 2 s, and then calls `network.cut("a", "b")`. A fault prints as
    the code that makes it, so you can paste a failing schedule into a test.

    `after`: How many seconds to wait after the previous fault.

    `verb`: The method's name: `"partition"`, `"cut"`, `"delay"`, `"lose"`, `"disconnect"`,
    `"heal"`, `"crash"` or `"restart"`.

    `arguments`: The method's positional arguments.

    `options`: The method's keyword arguments.
    """

    def __init__(self, after: float, verb: str, *arguments: Any, **options: Any) -> None:
        if verb not in FAULT_METHODS:
            raise ValueError(f"{verb!r} is no fault: it must be one of {', '.join(FAULT_METHODS)}")
        self.after, self.verb, self.arguments, self.options = after, verb, arguments, options

    def __repr__(self) -> str:
        named = (f"{name}={value!r}" for name, value in self.options.items())
        return f"Fault({', '.join((*map(repr, (self.after, self.verb, *self.arguments)), *named))})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fault) and vars(self) == vars(other)
