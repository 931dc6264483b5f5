"""A module for each of `cli.COMMANDS`: `configure` adds its flags, and `run` acts and prints."""
