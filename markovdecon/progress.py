"""How far long work has come, shown on standard error if that is a terminal.

Tasks nest, and may be opened in any thread. Work that ends within half a second shows nothing.

>>> with task("adding", total=2) as adding:
...     adding.advance()
...     adding.update(text="nearly there")
>>> sum(track([1, 2, 3], "adding"))
6
"""

import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TextIO, TypeVar

from markovdecon.runtime.forking import after_fork

if TYPE_CHECKING:
    from rich.table import Table

Item = TypeVar("Item")
_QUIET_SECONDS, _SECONDS_BETWEEN_FRAMES, _MOST_LINES = 0.5, 0.2, 4


@dataclass(eq=False)
class Task:
    """A piece of work, of which ``done`` parts out of ``total`` are over. The total may be unknown."""

    title: str
    total: float | None = None
    done: float = 0
    text: str = ""
    began: float = field(default_factory=time.monotonic)

    def advance(self, parts: float = 1) -> None:
        self.done += parts

    def update(self, done: float | None = None, total: float | None = None, text: str | None = None) -> None:
        """Change whichever are given. The text is shown after the title."""
        self.done = self.done if done is None else done
        self.total = self.total if total is None else total
        self.text = self.text if text is None else text


class _Display:
    """Draws the open tasks from a thread of its own, so that the work need never stop to do so."""

    def __init__(self) -> None:
        self.tasks: list[Task] = []
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._draw, name="markovdecon progress", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _draw(self) -> None:
        if self._closing.wait(_QUIET_SECONDS):
            return
        from rich.console import Console
        from rich.live import Live

        live = Live(
            console=Console(stderr=True),
            get_renderable=self._lines,
            auto_refresh=False,
            transient=True,
            # What is printed meanwhile goes above the bars, unless it is bound for a file.
            redirect_stdout=_is_terminal(sys.stdout),
        )
        # A terminal that has gone away is no reason to disturb the work.
        with suppress(OSError, ValueError), live:
            live.refresh()
            while not self._closing.wait(_SECONDS_BETWEEN_FRAMES):
                live.refresh()

    def _lines(self) -> "Table":
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        lines = Table.grid(padding=(0, 1))
        for shown in self.tasks[:_MOST_LINES]:
            minutes, seconds = divmod(int(time.monotonic() - shown.began), 60)
            words = f"{shown.title}: {shown.text}" if shown.text else shown.title
            label = Text("".join(filter(str.isprintable, words)))
            lines.add_row(ProgressBar(shown.total, shown.done, width=20), f"{minutes}:{seconds:02}", label)
        return lines


_lock = threading.RLock()
_display: _Display | None = None
_is_forked = False


def _leave_the_terminal_to_the_parent() -> None:
    global _lock, _display, _is_forked
    if _display is not None:
        # The parent's drawing thread may have held the lock of rich's console.
        sys.stdout, sys.stderr = _own_stream(sys.stdout), _own_stream(sys.stderr)
    _lock, _display, _is_forked = threading.RLock(), None, True


after_fork(_leave_the_terminal_to_the_parent)


def _own_stream(stream: TextIO) -> TextIO:
    """While bars are shown, rich stands in for the standard streams."""
    return getattr(stream, "rich_proxied_file", stream)


def _is_terminal(stream: TextIO) -> bool:
    try:
        return bool(_own_stream(stream).isatty())
    except (AttributeError, ValueError):
        return False


def _open(opened: Task) -> None:
    global _display
    with _lock:
        _display = _display or _Display()
        _display.tasks.append(opened)


def _close(closed: Task) -> None:
    global _display
    with _lock:
        if _display is not None:
            _display.tasks = [other for other in _display.tasks if other is not closed]
            if not _display.tasks:
                finished, _display = _display, None
                finished.close()


@contextmanager
def task(title: str, total: float | None = None) -> Iterator[Task]:
    """Show that work is going on while the block, or the decorated function, runs."""
    current = Task(title, total)
    if _is_forked or not _is_terminal(sys.stderr):
        yield current
        return
    try:
        _open(current)
        yield current
    finally:
        _close(current)


def track(items: Iterable[Item], title: str) -> Iterator[Item]:
    """The items, counted as a task while a loop takes them."""
    with task(title, len(items) if isinstance(items, Sized) else None) as current:
        for item in items:
            yield item
            current.advance()
