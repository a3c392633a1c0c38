"""The broker and its client, as pure machines."""
