"""The seeded simulator, its checkers, and a simulation of each protocol. Nothing here is public."""

__all__: list[str] = []
