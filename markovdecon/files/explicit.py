"""Chains listed transition by transition: PRISM's and Storm's .tra and .lab, and Matrix Market."""

import re
from pathlib import Path

import numpy as np

from markovdecon.files.blocks import LineBlock, blocks_of, plain_lines
from markovdecon.files.entries import MOST_STATES, Entries, Entry, EntryList
from markovdecon.files.spelling import is_number, shown
from markovdecon.files.text import LINE_END, Document, Line, cleaned, meaningful, numbered

_OTHER_MODELS = {
    "ctmc": "a continuous-time chain (CTMC)",
    "ctmdp": "a continuous-time, nondeterministic model (CTMDP)",
    "ma": "a Markov automaton (MA), which is nondeterministic and in continuous time",
    "mdp": "a nondeterministic model, a Markov decision process (MDP)",
    "pomdp": "a nondeterministic, partially observable model (POMDP)",
    "lts": "a nondeterministic transition system (LTS)",
    "smg": "a nondeterministic model, a stochastic game (SMG)",
    "idtmc": "a chain with intervals for probabilities (IDTMC)",
    "imdp": "a nondeterministic model with intervals for probabilities (IMDP)",
}
_PRISM_HEADING = re.compile(r"\s*# *Transitions(?: \((\w+)\))?\s*")
# PRISM marks an initial state by a line with a dash for the source and for the probability.
_INITIAL = re.compile(r"\s*-\s+(\S+)\s+-\s*")


def is_tra(text: str, lines: list[Line], document: Document) -> bool:
    """By its name, or by what its first ``lines`` declare: a kind of model, or its states and transitions."""
    if Path(document.name).suffix.lower() == ".tra" or _declared_model(lines):
        return True
    filled = [line for line in meaningful(lines[:50]) if not _INITIAL.fullmatch(line[1])]
    if len(filled) < 2 or not re.fullmatch(r"\s*[0-9]{1,9} +[0-9]{1,9}\s*", filled[0][1]):
        return False
    _, transitions = filled[0][1].split()
    _, second = filled[1]
    is_transition = re.fullmatch(r"\s*[0-9]+ [0-9]+ \S+(?: \D\S*)?\s*", second) is not None
    is_matrix_with_short_header = transitions == "2" and filled[0][1].split()[0] == "1"
    if not is_transition or is_matrix_with_short_header:
        return False
    return int(transitions) == sum(1 for _ in re.finditer(r"(?:\A|[\r\n])[^\S\r\n]*[0-9]", text)) - 1


def _declared_model(lines: list[Line]) -> str | None:
    for _, text in lines[:50]:
        if (heading := _PRISM_HEADING.fullmatch(text)) and heading[1]:
            model = heading[1].lower()
            if model in _OTHER_MODELS or heading[1].isupper():
                return model
    first = next((text.strip().lower() for _, text in meaningful(lines[:50])), None)
    return first if first == "dtmc" or first in _OTHER_MODELS else None


def _other_model(model: str, sign: str, document: Document, line: int | None = None) -> Exception:
    name = _OTHER_MODELS.get(model, f"a model of the kind {model.upper()}")
    return document.error(f"{sign} that it is {name}; only discrete-time chains (DTMC) are read", line)


def _count(word: str, document: Document, line: int, most: int, what: str, least: int = 0) -> int:
    if not (word.isascii() and word.isdigit() and len(word) < 19 and least <= int(word) <= most):
        raise document.error(
            f"{what} must be a whole number from {least} to {most:,}, not {word[:30]!r}", line
        )
    return int(word)


def _entry(line: int, text: str, states: range, extras: int, document: Document) -> Entry:
    """Up to ``extras`` words, such as an action's name, may follow the weight."""
    words = text.split()
    if not 3 <= len(words) <= 3 + extras or (len(words) > 3 and is_number(words[3])):
        raise document.error(f"expected a source, a target and a probability, not {shown(text)}", line)
    source, target = (_count(word, document, line, states[-1], "a state", states[0]) for word in words[:2])
    if len(words[2]) < 4 and not is_number(words[2]):
        raise document.error(f"{shown(words[2])} is not a finite number", line)
    return Entry(source - states[0], target - states[0], words[2], line)


def _listing(
    text: str, skipped: set[int], states: range, document: Document, extras: int = 0, ending: str = ""
) -> EntryList:
    """The entries on all but the ``skipped`` lines. Where lines have no weight, their ``ending`` is it."""
    listing = EntryList()
    for block in blocks_of(text):
        is_left = ~np.isin(block.first + np.arange(len(block.lines)), list(skipped))
        if ending:
            block = LineBlock.of(block.first, re.sub(r"(?m)(?<=[0-9])[ \t]*$", ending, block.text))
        for width in range(3, 4 + extras):
            if is_left.any() and '"' not in block.text:
                lines, records = plain_lines(block, None, [float, float, object, "U1"][:width])
                ends = np.array([records["f0"], records["f1"]]) - states[0]
                is_plain = ((ends >= 0) & (ends < len(states)) & (ends == np.floor(ends))).all(axis=0)
                is_plain &= is_left[lines - block.first] & np.strings.isdigit(records["f2"].astype("U1"))
                is_plain &= np.strings.isalpha(records["f3"]) if width > 3 else True
                weights = records["f2"][is_plain].tolist()
                listing.add_columns(ends[0, is_plain], ends[1, is_plain], weights, lines[is_plain])
                is_left[lines[is_plain] - block.first] = False
        odd = meaningful(cleaned((block.first + k, block.lines[k]) for k in np.flatnonzero(is_left).tolist()))
        listing.add(_entry(line, words, states, extras, document) for line, words in odd)
    return listing


def _require_count(promised: str, found: int, document: Document, line: int) -> None:
    if _count(promised, document, line, 10**18, "the number of entries") != found:
        raise document.error(f"it promises {promised} entries, but the file has {found}", line)


def read_tra(text: str, opening: list[Line], document: Document) -> Entries:
    if (model := _declared_model(opening)) not in (None, "dtmc"):
        raise _other_model(str(model), "its header says", document)
    if not (lines := meaningful(opening)):
        raise document.error("it holds no data")
    initial = {line: found[1] for line, words in lines if (found := _INITIAL.fullmatch(words))}
    (line, first), *transitions = [line for line in lines if line[0] not in initial] or lines
    header, skipped = first.lower().split(), {line, *initial}
    if len(header) > 2 and _begins_without_header(header, transitions):
        header, skipped, transitions = ["dtmc"], set(initial), [(line, first), *transitions]
    _refuse_other_forms(header, transitions, document, line)
    if header == ["dtmc"]:
        if not (listed := _listing(text, skipped, range(MOST_STATES), document)):
            raise document.error("it holds no transitions")
        size = 1 + int(listed.columns[:2].max())
    else:
        size = _count(header[0], document, line, MOST_STATES, "the number of states", 1)
        listed = _listing(text, skipped, range(size), document, extras=1)
        _require_count(header[1], len(listed), document, line)
    states = tuple(_count(word, document, number, size - 1, "a state") for number, word in initial.items())
    return Entries(size, listed, from_model_checker=True, initial=states)


def _begins_without_header(first: list[str], others: list[Line]) -> bool:
    """Storm needs no line that names the model. An MDP's three counts are followed by longer lines."""
    return all(map(is_number, first)) and all(len(text.split()) == len(first) for _, text in others[:1])


def _refuse_other_forms(header: list[str], transitions: list[Line], document: Document, line: int) -> None:
    """Older files do not declare their kind, but their shape shows it."""
    for number, text in transitions[:20]:
        words = text.split()
        if len(words) > 1 and re.fullmatch(r"[^:\s]+:[0-9]+(?::\S+)?", words[1]):
            raise document.error(
                "it is in PRISM's row form, which is not supported; export it without -exportrows", number
            )
        if len(words) > 2 and words[2].startswith("["):
            raise _other_model("idtmc", "this interval shows", document, number)
    rows = [text.split() for _, text in transitions[:20]]
    if rows and all((len(words) > 3 and is_number(words[3])) or words[0] == "-" for words in rows):
        model = "pomdp" if len(header) == 4 else "mdp"
        raise _other_model(model, "its column of choices shows", document, line)
    if header != ["dtmc"] and len(header) != 2:
        raise document.error(
            "only discrete-time chains are read: the first line must be 'dtmc', or the numbers of "
            "states and transitions",
            line,
        )


def lab_beside(document: Document) -> Path | None:
    """The .lab file of the same name; for dice.exact.tra, dice.lab will do."""
    path = Path(document.name)
    if document.name != "-":
        first_word, _, _ = path.name.partition(".")
        for lab in (path.with_suffix(".lab"), path.with_suffix(".LAB"), path.with_name(f"{first_word}.lab")):
            if lab.is_file():
                if lab.stem != path.stem:
                    document.note(f"the labels were read from {lab.name}")
                return lab
    document.note("no .lab file was found beside it, so its states have no labels; --lab names one")
    return None


def read_lab(path: Path, size: int, encoding: str | None) -> dict[str, list[int]]:
    """The states that carry each label."""
    document = Document(str(path), encoding)
    text = document.decoded(document.read())
    lines = meaningful(numbered(LINE_END.split(text)))
    if re.search(r"#\s*DECLARATION", text, re.IGNORECASE):
        declaration, *_ = re.split(r"#\s*END", text, flags=re.IGNORECASE)
        end = len(LINE_END.split(declaration))
        names = {name: name for line, words in lines if line <= end for name in words.split()}
        lines = [(line, words) for line, words in lines if line > end]
    elif lines:
        (line, declaration), *lines = lines
        if not (names := dict(re.findall(r'([0-9]+)="([^"]*)"', declaration))):
            raise document.error('expected #DECLARATION, or labels as in 0="init"', line)
    else:
        return {}
    labels: dict[str, list[int]] = {name: [] for name in names.values()}
    for line, words in lines:
        state, *keys = words.replace(":", " ", 1).split() or [""]
        for key in keys:
            if key not in names:
                raise document.error(f"the label {shown(key)} was not declared", line)
            labels[names[key]].append(_count(state, document, line, size - 1, "a state"))
    return labels


def read_matrix_market(banner: str, text: str, opening: list[Line], document: Document) -> Entries:
    """A pattern has no weights, and so gives each of its entries the weight 1."""
    kind = re.fullmatch(
        r"%+matrixmarket \S+ (coordinate|array) (real|double|(?:unsigned-)?integer|(?<=coordinate )pattern) "
        r"(general|symmetric|hermitian)",
        " ".join(banner.lower().split()),
    )
    if not kind:
        raise document.error(
            "only real, integer and pattern matrices are read, as 'coordinate' or 'array', 'general' or "
            "'symmetric'",
            1,
        )
    is_sparse, is_pattern, is_symmetric = kind[1] == "coordinate", kind[2] == "pattern", kind[3] != "general"
    (line, sizes), *_ = meaningful(opening) or [(1, "")]
    header = sizes.split()
    if len(header) != 2 + is_sparse or header[0] != header[1]:
        raise document.error("expected the size of a square matrix", line)
    size = _count(header[0], document, line, MOST_STATES, "the number of states", 1)
    if is_sparse:
        listed = _listing(text, {line}, range(1, size + 1), document, ending=" 1" * is_pattern)
        _require_count(header[2], len(listed), document, line)
    else:
        listed = _array_listing(text, line, size, is_symmetric, document)
    if is_symmetric:
        listed.add_mirror_images()
    if size > len(listed):
        raise document.error(
            f"it has {size:,} states but only {len(listed):,} entries, so some state has no way on"
        )
    return Entries(size, listed, is_pattern=is_pattern)


def _array_listing(text: str, top: int, size: int, is_symmetric: bool, document: Document) -> EntryList:
    """The entries below the line ``top``, column by column. If symmetric, each begins at the diagonal."""
    heights = size - np.arange(size) * is_symmetric
    listing, ends, count = EntryList(), np.cumsum(heights), 0
    for block in blocks_of(text):
        lines = [line for line in meaningful(numbered(block.lines, block.first)) if line[0] > top]
        words = [(word, number) for number, cells in lines for word in cells.split()]
        places, count = count + np.arange(len(words)), count + len(words)
        if words and count <= ends[-1]:
            columns = np.searchsorted(ends, places, side="right")
            listing.add_columns(size - (ends[columns] - places), columns, *zip(*words, strict=True))
    _require_count(str(ends[-1]), count, document, top)
    return listing
