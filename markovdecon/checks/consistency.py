"""What one claim implies of another, as a guard against a fault in a prover.

The verdicts on each process are remembered, which costs nothing. One that contradicts another is withheld.
"""

from collections.abc import Iterator, Mapping
from weakref import WeakKeyDictionary

from markovdecon.checks import claims
from markovdecon.checks.verdict import Status, Verdict
from markovdecon.markov.methods import Form

_STABLE = (
    claims.POSITIVE_RECURRENT,
    claims.RECURRENT,
    claims.ERGODIC,
    claims.GEOMETRIC,
    claims.DRIFT,
    claims.RETURNS,
)
# Where the first claims are all proved, the second cannot have this status. A refuted drift condition is not
# among them, since that may be about one V alone.
_RULED_OUT: list[tuple[tuple[str, ...], str, Status]] = [
    *(
        ((claims.POSITIVE_RECURRENT,), x, "refuted")
        for x in (claims.IRREDUCIBLE, claims.RECURRENT, claims.ERGODIC)
    ),
    *(((claims.GEOMETRIC,), x, "refuted") for x in (claims.ERGODIC, claims.APERIODIC, claims.ACCESSIBLE)),
    ((claims.RECURRENT,), claims.IRREDUCIBLE, "refuted"),
    ((claims.IRREDUCIBLE,), claims.ACCESSIBLE, "refuted"),
    ((claims.IRREDUCIBLE, claims.MINORISED), claims.APERIODIC, "refuted"),
    ((claims.IRREDUCIBLE, claims.ERGODIC), claims.POSITIVE_RECURRENT, "refuted"),
    ((claims.IRREDUCIBLE, claims.REVERSIBLE), claims.POSITIVE_RECURRENT, "refuted"),
    ((claims.TRANSIENT,), claims.REVERSIBLE, "proved"),
    *(((away,), x, "proved") for away in (claims.TRANSIENT, claims.MAY_STAY) for x in _STABLE),
]
_KNOWN: WeakKeyDictionary[Form, dict[str, Status]] = WeakKeyDictionary()


def contradiction(statuses: Mapping[str, Status]) -> str | None:
    """The first contradiction among the statuses of some claims, as a clause."""
    for premises, claim, status in _RULED_OUT:
        if statuses.get(claim) == status and all(statuses.get(premise) == "proved" for premise in premises):
            return f"""'{"' and '".join(premises)}' came out proved, and '{claim}' {status}"""
    return None


def unless_contradicted(form: Form, verdict: Verdict) -> Verdict:
    """The verdict, if it and its premises agree with each other and with the earlier verdicts on the form."""
    known = _KNOWN.setdefault(form, {})
    found = {x.claim: x.status for x in _with_premises(verdict) if x.status in ("proved", "refuted")}
    if found.get(claims.DRIFT) == "refuted":
        del found[claims.DRIFT]
    if clause := contradiction(known | found):
        reason = f"The provers contradict each other: {clause}. Trust neither, and please report this."
        return Verdict(verdict.claim, "undecided", reason)
    known.update(found)
    return verdict


def _with_premises(verdict: Verdict) -> Iterator[Verdict]:
    yield verdict
    for premise in verdict.premises:
        yield from _with_premises(premise)
