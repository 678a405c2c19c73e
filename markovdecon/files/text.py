"""Text files as people save them: encodings, line ends and comments."""

import codecs
import re
import sys
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from markovdecon.errors import InputError, warn
from markovdecon.files.spelling import SPREADSHEET_ERROR

MOST_BYTES = 512 * 2**20
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"), (codecs.BOM_UTF8, "utf-8-sig"),
]  # fmt: skip
_OPEN_CELL = re.compile(r'(?!\s*(#|%|//))(.*[,;\t])? *"[^"]*$')
MOST_WRAPS = 20
# Python's csv module doubles the \r on Windows, unless the file was opened for it.
LINE_END = re.compile(r"\r\r\n|\r\n|\r|\n")
COMMENT_MARK = re.compile(r'[ \t"]*(?:#+|%+|//)')
_ERROR_FIRST = re.compile(
    rf'[ \t"]*(?:(?:{SPREADSHEET_ERROR.pattern})(?:$|[\s",;|])|###+"?[,;\t]\s*"?[-0-9])'
)
# In a header such as "Frame # ,Mean" the mark is part of a name.
_END_COMMENT = re.compile(r"(?<=[0-9])\s+# .*|(?<=\S)\s+# [^,;\t]*$")
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": None, "\u200b": None}
)

# A line's number, counted from 1, and its text.
Line = tuple[int, str]


@dataclass
class Document:
    """A file's name, its reader's options, and ``notes`` on whatever the reader had to assume or skip.

    Once a signal has been read, ``selection`` says from which column or row.
    """

    name: str
    encoding: str | None = None
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    selection: str = ""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self.name}{'' if line is None else f', line {line}'}: {cause}")

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn_of_notes(self) -> None:
        """Pass the notes on to whoever called the public reader."""
        for note in self.notes:
            warn(f"{self.name}: {note}")

    def read(self) -> bytes:
        """The content, where the name "-" stands for standard input."""
        try:
            if self.name == "-":
                return self.within_limit(sys.stdin.buffer.read(MOST_BYTES + 1))
            with Path(self.name).open("rb") as file:
                self.require_size(Path(self.name).stat().st_size)
                return self.within_limit(file.read(Path(self.name).stat().st_size or MOST_BYTES + 1))
        except OSError as error:
            raise self.error(f"cannot be read ({error.strerror})") from None

    def within_limit(self, content: bytes) -> bytes:
        self.require_size(len(content))
        return content

    def require_size(self, size: int) -> None:
        if size > MOST_BYTES:
            raise self.error(f"it holds over {MOST_BYTES // 2**20} MiB, which is the limit")

    def decoded(self, content: bytes) -> str:
        encoding = next((name for mark, name in _MARKS if content.startswith(mark)), self.encoding)
        if encoding is None and 8 * content[:200].count(0) > len(content[:200]):
            encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        try:
            text = content.decode(encoding or "utf-8")
        except LookupError:
            raise self.error(f"there is no text encoding named {encoding!r}") from None
        except UnicodeError:
            if encoding:
                raise self.error(f"it is not {encoding} text") from None
            text = content.decode("cp1252", errors="replace")
            self.note("it is not UTF-8, and was read as Windows-1252; --encoding names another code page")
        if "\0" in text:
            raise self.error("it holds NUL characters, so it is not a text file, nor a .npy or .npz file")
        return text.rstrip("\x1a")

    def lines(self, content: bytes) -> list[Line]:
        return numbered(LINE_END.split(self.decoded(content)))


def numbered(texts: Iterable[str], first: int = 1) -> list[Line]:
    return cleaned(enumerate(texts, first))


def cleaned(written: Iterable[Line]) -> list[Line]:
    """The lines in plain characters, and without the comments at their ends."""
    lines = []
    for number, text in _unwrapped(written):
        if not text.isascii():
            # The first three characters are a byte-order mark that was once read as Windows-1252.
            text = unicodedata.normalize("NFC", text.removeprefix("ï»¿").translate(_LOOKALIKES))
        if "# " in text and '"' not in text and not is_comment(text):
            text = _END_COMMENT.sub("", text)
        lines.append((number, text))
    return lines


def is_as_written(text: str) -> bool:
    """Whether a text has no comment, and ``cleaned`` would leave its lines as they are."""
    if any(mark in text for mark in ("#", "%", "//")):
        return False
    return text.isascii() or text == unicodedata.normalize("NFC", text.translate(_LOOKALIKES))


def _unwrapped(lines: Iterable[Line]) -> Iterator[Line]:
    """Join the lines of a quoted cell, as a spreadsheet saves a heading that wraps."""
    held: list[Line] = []
    for number, line in lines:
        if not held and not ('"' in line and line.count('"') % 2 and _OPEN_CELL.match(line)):
            yield number, line
            continue
        held.append((number, line))
        if (joined := " ".join(part for _, part in held)).count('"') % 2 == 0:
            yield held[0][0], joined
            held = []
        elif len(held) > MOST_WRAPS:
            yield from held
            held = []
    yield from held


def is_comment(text: str) -> bool:
    return COMMENT_MARK.match(text) is not None and not _ERROR_FIRST.match(text)


def without_mark(text: str) -> str:
    """A comment's own text."""
    return COMMENT_MARK.sub("", text, count=1).strip()


def meaningful(lines: Iterable[Line]) -> list[Line]:
    """The lines that are neither blank nor comments, in a format that has no empty cells."""
    return [(number, text) for number, text in lines if text.strip(' \t,;"\x1a\f') and not is_comment(text)]
