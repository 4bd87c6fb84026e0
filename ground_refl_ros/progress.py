"""How long work tells whoever started it how far it has come."""

from collections.abc import Callable

Progress = Callable[[str, float, float], object]  # the task, how much is done, and how much there is


def silent(task: str, done: float, total: float) -> None:
    """The display that shows nothing."""
