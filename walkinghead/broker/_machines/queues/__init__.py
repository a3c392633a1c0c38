"""Queues. The broker's side begins at `table`, and the client's at `producer` and `consumer`."""
