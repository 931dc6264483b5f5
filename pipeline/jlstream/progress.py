"""How long work tells its caller where it stands."""

from collections.abc import Callable

Progress = Callable[[int, int | None], None]
"""Takes how much is done, and the total if that is known."""
