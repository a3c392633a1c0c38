"""Topics: the broker's machines for them, and the client's."""
