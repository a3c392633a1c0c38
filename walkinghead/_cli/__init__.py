"""The `walkinghead` command: one file for each family of commands."""
