"""What a checker raises."""


class Violation(AssertionError):
    """A promise was broken. `checker` names the one that saw it."""

    def __init__(self, checker: str, complaint: str) -> None:
        super().__init__(f"{checker}: {complaint}")
        self.checker = checker
