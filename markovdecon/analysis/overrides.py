"""Methods that a subclass overrides, of which the formulas say nothing.

The analysis goes ahead if trial frames show them to change nothing. That is evidence and no proof, so it is
noted.
"""

from itertools import product

import numpy as np

from markovdecon.decoders.base import CompiledDecoder, Decoder, runs_compiled
from markovdecon.decoders.rules import as_rule
from markovdecon.errors import AnalysisError, InputError
from markovdecon.model.system import System, unmodelled_hooks
from markovdecon.model.trials import difference_in_trial, noisier_samples, stand_in

_LENGTHS = (1, 2, 3, 10, 100, 1000, 2**15)
# Without more noise than the system's, a threshold that it seldom reaches would never be tried.
_EXTRA_NOISE = (0, 0.3, 1.5)


def notes_on_overrides(decoder: Decoder, actual: System) -> list[str]:
    """What the analysis takes on trust. An override that is seen to matter raises an ``AnalysisError``."""
    notes = [] if runs_compiled(decoder) else [_note_on_decode(decoder, actual)]
    if hooks := " and ".join(unmodelled_hooks(actual)):
        if difference := difference_in_trial(actual):
            raise AnalysisError(f"{hooks} is overridden, and {difference}")
        notes.append(
            f"{hooks} is overridden. Trial frames show no difference from the system's formulas, and the "
            "results are those of the formulas."
        )
    return notes


def _note_on_decode(decoder: Decoder, actual: System) -> str:
    tried, compared = stand_in(decoder), 0
    plain = decoder if isinstance(decoder, CompiledDecoder) else as_rule(decoder)
    for seed, (length, extra_noise) in enumerate(product(_LENGTHS, _EXTRA_NOISE)):
        try:
            expected = CompiledDecoder.decode(
                plain, samples := noisier_samples(actual, length, extra_noise, seed)
            )
        except InputError:
            # The rule has a symbol for a parameter, or is not meant for such residuals.
            continue
        try:
            decided = tried.decode(samples)
        except Exception as error:
            raise AnalysisError(f"it overrides decode, which fails on a trial frame ({error!r})") from error
        if not np.array_equal(decided, expected):
            raise AnalysisError("it overrides decode, and decides a trial frame otherwise than its rule")
        compared += length
    evidence = f"{compared:,} trial symbols show no difference" if compared else "It could not be tried"
    return (
        f"{type(decoder).__name__}.decode is overridden. {evidence}, and the results are those of its rule."
    )
