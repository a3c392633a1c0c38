"""What a checker raises."""


class Violation(AssertionError):
    """A checker found that a promise was broken. The attribute `checker` names the promise."""

    def __init__(self, checker: str, complaint: str) -> None:
        super().__init__(f"{checker}: {complaint}")
        self.checker = checker
