"""The mesh's pure machines. `server.py` and `client.py` are the two that a driver runs."""
