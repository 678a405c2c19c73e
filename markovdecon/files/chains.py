"""Finite chains, from the formats that people keep them in."""

import os
from dataclasses import dataclass

from markovdecon.errors import InputError
from markovdecon.files.text import Document
from markovdecon.files.transitions import Transitions, transitions_in
from markovdecon.markov.processes.finite_chain import FiniteChain


@dataclass(frozen=True)
class ChainFile:
    """A ``chain``, and the ``sets`` of its states that a .lab file names."""

    chain: FiniteChain
    sets: dict[str, list[int]]


def read_chain(
    path: str | os.PathLike[str],
    *,
    transpose: bool = False,
    normalize: bool = False,
    absorbing: bool = False,
    lab: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> ChainFile:
    """Read a matrix or a list of edges in CSV, or Matrix Market, .npy, .npz or .tra.

    With ``transpose`` the columns are the starting states. With ``normalize`` each state's weights are
    divided by their sum. With ``absorbing``, a state that has no row or no edge of its own absorbs. ``lab``
    names the .lab file, which is otherwise sought beside a .tra file. Whatever has to be skipped or assumed
    is reported as a warning.
    """
    document = Document(os.fspath(path), encoding, decimal)
    found = chain_of(transitions_in(document, transpose, normalize, lab, bool(absorbing)), document)
    document.warn_of_notes()
    return found


def chain_of(transitions: Transitions, document: Document) -> ChainFile:
    try:
        return ChainFile(FiniteChain(transitions.matrix, transitions.labels), transitions.sets)
    except InputError as error:
        raise document.error(str(error)) from None
