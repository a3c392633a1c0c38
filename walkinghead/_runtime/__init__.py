"""The trio driver: links, the SQLite store, threads and task lifetime."""
