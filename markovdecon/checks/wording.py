"""Refutations that several families word alike."""

from collections.abc import Sequence

from markovdecon.checks.claims import ACCESSIBLE, REVERSIBLE
from markovdecon.checks.verdict import Verdict
from markovdecon.markov.description.notation import WrittenState


def never_meet(states: Sequence[WrittenState], names: Sequence[object]) -> Verdict:
    reason = f"Paths from {names[0]} and from {names[1]} never meet."
    return Verdict(ACCESSIBLE, "refuted", reason, witness=tuple(states))


def unbalanced(x: WrittenState, y: WrittenState, where: str = "") -> Verdict:
    reason = f"Round a cycle through {x} and {y}, one way is likelier than the other{where}."
    return Verdict(REVERSIBLE, "refuted", reason, witness=(x, y))
