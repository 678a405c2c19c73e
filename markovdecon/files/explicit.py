"""Chains listed transition by transition: PRISM's and Storm's .tra and .lab, and Matrix Market."""

import re
from dataclasses import dataclass
from pathlib import Path

from markovdecon.files.text import LINE_END, Document, meaningful

MOST_STATES = 5_000_000
Lines = list[tuple[int, str]]


@dataclass(frozen=True)
class Entries:
    """The number of states, and for each entry its row, column, text and line."""

    size: int
    listed: list[tuple[int, int, str, int]]


def _count(word: str, document: Document, line: int, most: int, what: str, least: int = 0) -> int:
    if not (word.isascii() and word.isdigit() and len(word) < 19 and least <= int(word) <= most):
        raise document.error(
            f"{what} must be a whole number from {least} to {most:,}, not {word[:30]!r}", line
        )
    return int(word)


def _triples(
    lines: Lines, size: int, document: Document, base: int = 0, extras: int = 0
) -> list[tuple[int, int, str, int]]:
    listed = []
    for line, text in lines:
        if not 3 <= len(words := text.split()) <= 3 + extras or (len(words) > 3 and words[3][0].isdigit()):
            raise document.error(f"expected a source, a target and a probability, not {text[:40]!r}", line)
        source, target = (
            _count(word, document, line, size - 1 + base, "a state", base) - base for word in words[:2]
        )
        listed.append((source, target, words[2], line))
    return listed


def _require_count(promised: str, found: int, document: Document, line: int) -> None:
    if _count(promised, document, line, 10**18, "the number of entries") != found:
        raise document.error(f"it promises {promised} entries, but the file has {found}", line)


def read_tra(content: bytes, document: Document) -> Entries:
    if not (lines := document.lines(content)):
        raise document.error("it holds no data")
    line, header = lines[0][0], lines[0][1].lower().split()
    if header == ["dtmc"]:
        listed = _triples(lines[1:], MOST_STATES, document)
        return Entries(1 + max((max(entry[:2]) for entry in listed), default=0), listed)
    if len(header) != 2:
        raise document.error(
            "only discrete-time chains are read: the first line must be 'dtmc', or the numbers of "
            "states and transitions",
            line,
        )
    size = _count(header[0], document, line, MOST_STATES, "the number of states", 1)
    _require_count(header[1], len(lines) - 1, document, line)
    return Entries(size, _triples(lines[1:], size, document, extras=1))


def read_lab(path: Path, size: int, encoding: str | None) -> dict[str, list[int]]:
    """The states that carry each label."""
    document = Document(str(path), encoding)
    text = document.decoded(document.read())
    lines = list(meaningful(enumerate(LINE_END.split(text), 1)))
    if re.search(r"#\s*DECLARATION", text, re.IGNORECASE):
        end = len(LINE_END.split(re.split(r"#\s*END", text, flags=re.IGNORECASE)[0]))
        names = {name: name for line, words in lines if line <= end for name in words.split()}
        lines = [entry for entry in lines if entry[0] > end]
    else:
        names = dict(re.findall(r'([0-9]+)="([^"]*)"', lines[0][1])) if lines else {}
        if lines and not names:
            raise document.error('expected #DECLARATION, or labels as in 0="init"', lines[0][0])
        lines = lines[1:]
    labels: dict[str, list[int]] = {name: [] for name in names.values()}
    for line, words in lines:
        state, *keys = words.replace(":", " ", 1).split() or [""]
        for key in keys:
            if key not in names:
                raise document.error(f"the label {key[:40]!r} was not declared", line)
            labels[names[key]].append(_count(state, document, line, size - 1, "a state"))
    return labels


def read_matrix_market(banner: str, content: bytes, document: Document) -> Entries:
    kind = banner.lower().split()[1:]
    if (
        len(kind) != 4
        or kind[1] not in ("coordinate", "array")
        or kind[2] not in ("real", "double", "integer")
        or kind[3] not in ("general", "symmetric")
    ):
        raise document.error(
            "only real matrices are read, as 'coordinate' or 'array', 'general' or 'symmetric'", 1
        )
    lines = document.lines(content)
    line, header = (lines[0][0], lines[0][1].split()) if lines else (1, [])
    if len(header) != 2 + (kind[1] == "coordinate") or header[0] != header[1]:
        raise document.error("expected the size of a square matrix", line)
    size, symmetric = (
        _count(header[0], document, line, MOST_STATES, "the number of states", 1),
        kind[3] == "symmetric",
    )
    if kind[1] == "coordinate":
        _require_count(header[2], len(lines) - 1, document, line)
        listed = _triples(lines[1:], size, document, base=1)
    else:
        words = [(word, number) for number, text in lines[1:] for word in text.split()]
        _require_count(str(size * (size + 1) // 2 if symmetric else size * size), len(words), document, line)
        places = ((i, j) for j in range(size) for i in range(j * symmetric, size))
        listed = [(*place, *word) for place, word in zip(places, words, strict=True)]
    return Entries(size, listed + [(j, i, text, k) for i, j, text, k in listed if symmetric and i != j])
