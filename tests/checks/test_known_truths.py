"""Every verdict against the truth, on generated processes. With -s, the counts are printed."""

from collections import Counter

import pytest
from hypothesis import Phase, given, settings

import markovdecon as md
from markovdecon.testing import strategies

IS_DEEP = settings().max_examples > 100
# How many cases a quick run and a deep one take of each kind.
CASES = {
    "known_finite_chains": (25, 150),
    "known_queues": (3, 60),
    "known_critical_walks": (2, 20),
    "known_walks": (3, 40),
    "known_modulated_queues": (2, 20),
    "known_hybrid_kernels": (1, 25),
    "known_threshold_walks": (1, 10),
    "known_autoregressions": (2, 15),
    "known_ranges": (1, 20),
    "known_unbounded_jumps": (1, 15),
}


@pytest.mark.parametrize("kind", CASES)
def test_no_verdict_is_wrong(kind):
    counts = Counter()

    @settings(max_examples=CASES[kind][IS_DEEP], phases=[Phase.generate])
    @given(getattr(strategies, kind)())
    def compare(known):
        counts["cases"] += 1
        for claim, truth in known.truths.items():
            verdict = getattr(md, f"check_{claim}")(known.process, over=known.over)
            assert verdict.status != ("refuted" if truth else "proved"), verdict
            counts["right" if verdict.status in ("proved", "refuted") else "refused"] += 1

    compare()
    print(kind, dict(counts))
    assert counts["right"] >= counts["refused"]


def test_the_truths_include_both_answers():
    seen = set()

    @settings(max_examples=300, phases=[Phase.generate])
    @given(strategies.known_finite_chains() | strategies.known_queues())
    def collect(known):
        seen.update(known.truths.items())

    collect()
    assert {
        (claim, truth)
        for claim in ("irreducible", "aperiodic", "drift", "reversible")
        for truth in (True, False)
    } <= seen
