"""States that a file gives no way on: they absorb, unless a slip is the likelier reason."""

from collections.abc import Collection
from difflib import get_close_matches

import numpy as np

from markovdecon.files.entries import Entries, Entry
from markovdecon.files.spelling import named, shown
from markovdecon.files.text import Document

ADVICE = "if such states absorb, pass --absorbing"
# A file may leave this many states unmentioned, or as many as it has entries. More suggest a typing error.
_MOST_UNMENTIONED = 1000
# Labels that share this much of their letters may be one label, misspelt.
_ALIKE = 0.75


def are_meant_to_absorb(exits: list[str], entries: list[str], absorbing: bool | Collection[str]) -> bool:
    """Whether states without a row are meant so. ``entries`` are the states that no transition names.

    The user may say so, of all of them or by naming one. Or the table also has states that are only left,
    as a funnel has, and their labels are unlike these, so that it is neither cut short nor misspelt.
    """
    if absorbing is True:
        return True
    named_ones = set(absorbing or ()).intersection(exits)
    others = [label.casefold() for label in entries[:100]]
    unnamed = [label.casefold() for label in exits[:100] if label not in named_ones]
    # Numbers and short codes are all unlike, however they were meant.
    is_funnel = bool(entries) and all(sum(map(str.isalpha, label)) > 1 for label in exits)
    return bool(named_ones or is_funnel) and not any(get_close_matches(x, others, 1, _ALIKE) for x in unnamed)


def add_loops(entries: Entries, document: Document) -> None:
    """As Storm and PRISM do, give each state without transitions a loop."""
    sources, targets, _, _ = entries.listed.columns
    is_left, is_entered = (np.bincount(ends, minlength=entries.size) > 0 for ends in (sources, targets))
    if is_left.all():
        return
    mentioned = int((is_left | is_entered).sum())
    if entries.size - mentioned > max(_MOST_UNMENTIONED, len(entries.listed)):
        raise document.error(
            f"it has {entries.size:,} states but mentions only {mentioned:,}, so most have no way on; "
            "is a state's number mistyped?"
        )
    stuck = np.flatnonzero(~is_left).tolist()
    names = [shown(entries.labels[state]) for state in stuck] if entries.labels else stuck
    document.note(f"no transition leaves {named('state', names)}; as in Storm, such a state absorbs")
    entries.listed.add(Entry(state, state, "1", 0) for state in stuck)
