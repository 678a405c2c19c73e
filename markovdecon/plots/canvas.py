"""Axes to draw on, and files to save them in."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from markovdecon.errors import warn
from markovdecon.files.writing import output

SIZE = (7.0, 4.4)


def axes(ax: Axes | None, xlabel: str, ylabel: str, whole_x: bool = False) -> Axes:
    if ax is None:
        # pyplot picks a window system when it is imported, which files do not need.
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.25)
    if whole_x:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def literal(text: object) -> str:
    """A user's text, which matplotlib will neither typeset as mathematics nor leave out of a legend."""
    return ("\u200b" * str(text).startswith("_") + str(text)).replace("$", r"\$")


def legible(ax: Axes) -> Axes:
    """Give each text the installed fonts that have its characters, or else spell these by number."""
    unknown: set[str] = set()
    for text in (text for text in ax.findobj(Text) if not text.get_text().isascii()):
        own = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
        lacking = {x for x in text.get_text() if x.isprintable() and not own.get_char_index(ord(x))}
        families = {x: _family_with(x) for x in lacking}
        text.set_fontfamily([*text.get_fontfamily(), *sorted(set(filter(None, families.values())))])
        spelled = {ord(x): f"<U+{ord(x):04X}>" for x, family in families.items() if not family}
        text.set_text(text.get_text().translate(spelled))
        unknown.update(map(chr, spelled))
    if unknown:
        warn(
            f"no installed font has the characters {''.join(sorted(unknown)[:20])}, so the plot shows their "
            "Unicode numbers; install one that has them, such as a Noto font"
        )
    return ax


@cache
def _fonts() -> list[tuple[str, frozenset[int]]]:
    """The families that can stand in, and their characters. Last Resort draws boxes for all of them."""
    found = {}
    for entry in sorted(
        font_manager.fontManager.ttflist, key=lambda x: (x.weight != 400, x.style != "normal")
    ):
        if entry.name not in found and "lastresort" not in entry.name.lower().replace(" ", ""):
            with suppress(OSError, RuntimeError):
                found[entry.name] = frozenset(font_manager.get_font(entry.fname).get_charmap())
    return list(found.items())


def _family_with(character: str) -> str | None:
    return next((name for name, characters in _fonts() if ord(character) in characters), None)


def save(path: Path, draw: Callable[[Axes], object]) -> None:
    figure = Figure(SIZE, layout="constrained")
    draw(ax := figure.subplots())
    legible(ax)
    with output(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
