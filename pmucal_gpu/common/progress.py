"""How long steps tell their caller where they are."""

from collections.abc import Callable

# Called with the step's name, the work done and the work in all.
Progress = Callable[[str, int, int], None]


def no_progress(step: str, done: int, total: int) -> None:
    """The default for callers that do not watch."""
