"""Progress bars, drawn on a terminal and nowhere else."""

import contextlib
import datetime
import threading
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn


def is_watched() -> bool:
    console = Console(stderr=True)
    return console.is_terminal or console.is_jupyter


@contextlib.contextmanager
def progress_bar(title: str, total: float, show: bool) -> Iterator[Callable[..., None]]:
    """Yields `update(done, note="")`."""
    console = Console(stderr=True)
    columns = (
        TextColumn(title, markup=False),
        BarColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    with Progress(*columns, console=console, transient=True, disable=not (show and is_watched())) as bar:
        task = bar.add_task("", total=total)
        yield lambda done, note="": bar.update(task, completed=done, description=note)


@contextlib.contextmanager
def countdown(title: str, seconds: float) -> Iterator[None]:
    """A bar that follows the clock, for one long call that cannot report, and whose duration was estimated."""
    finished, begun = threading.Event(), time.monotonic()
    with progress_bar(title, seconds, True) as update:

        def follow_the_clock() -> None:
            while not finished.wait(0.2):
                elapsed = time.monotonic() - begun
                left = datetime.timedelta(seconds=round(seconds - elapsed))
                note = f"about {left} left" if elapsed < seconds else "longer than estimated"
                update(min(elapsed, 0.99 * seconds), note)

        clock = threading.Thread(target=follow_the_clock, daemon=True)
        clock.start()
        try:
            yield
        finally:
            finished.set()
            clock.join()
