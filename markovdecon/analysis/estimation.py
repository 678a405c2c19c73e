"""Error rates of decoders that have no derived process, with less noise than counting has."""

import numpy as np

from markovdecon.analysis.tally import Sums, parts_of
from markovdecon.analysis.theory import analyze
from markovdecon.decoders.base import Decoder, posterior_laws, runs_compiled
from markovdecon.decoders.optimal import BCJR, CausalBCJR
from markovdecon.errors import AnalysisError, InputError, InvariantLawError, warn
from markovdecon.markov.description.process import Description
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.processes.environment import form_of
from markovdecon.model.arrays import checked_signal
from markovdecon.model.channels import correlation_of
from markovdecon.model.sources import level_array
from markovdecon.model.system import System, Transmission, checked_actual, system_trellis, unmodelled_hooks
from markovdecon.results.estimate import Estimate
from markovdecon.symbolic.exact import Seed, generator, real_number, whole_number

_FRAMES, _LONGEST = 50, 100_000
# Symbols at each end of a frame that are not counted, so that its start and its end are forgotten.
_MARGIN = 500
# So many would take weeks.
_MOST_SYMBOLS = 10**12
_MOST_REALS = 2


def _has_known_posterior(system: System) -> bool:
    """Whether BCJR, which takes the noise to be white and the formulas to be all, gives the true one."""
    if unmodelled_hooks(system) or correlation_of(system.channel) != 0:
        return False
    try:
        return bool(system_trellis(system).pole == 1)
    except AnalysisError:
        return False


def error_chances(decoder: Decoder, sent: Transmission, actual: System | None = None) -> np.ndarray:
    """For each symbol of each frame, the probability of an error given the samples.

    That is valid only with the true posterior, given at least the samples that the decoder saw. So it
    is taken from BCJR on the actual system, never from the decoder itself. Failing that, errors are counted.
    """
    system, frames = checked_actual(decoder.system, actual), np.atleast_2d(sent.samples)
    if runs_compiled(decoder):
        decided, sees = decoder.decode(frames), decoder.delay
    else:
        decided, sees = np.array([decoder.decode(frame.copy()) for frame in frames]), None
    if not _has_known_posterior(system):
        return 1.0 * (decided != sent.inputs)
    reference = CausalBCJR(system, sees) if sees is not None and sees <= 4 else BCJR(system)
    is_wrong = decided[..., None] != level_array(system.source)
    return (posterior_laws(reference, checked_signal(frames)) * is_wrong).sum(axis=-1)


def estimate_limit(
    decoder: Decoder,
    symbols: int = 1_000_000,
    seed: Seed = None,
    confidence: float = 0.95,
    *,
    actual: System | None = None,
) -> Estimate:
    """The long-run error rate of any decoder, by averaging the posterior probability of an error.

    It is measured in the middle of long frames, and assumes that the decoder settles within 500 symbols.
    The samples come from the system ``actual``, if that is given.
    """
    if not isinstance(decoder, Decoder):
        raise InputError(f"estimate_limit takes a decoder, not {decoder!r}")
    if not 0 < real_number(confidence, "confidence") < 1:
        raise InputError(f"confidence must be between 0 and 1, not {confidence}")
    length = min(whole_number(symbols, "symbols", 1000, _MOST_SYMBOLS) // _FRAMES, _LONGEST)
    rng, sums, edges, frames = generator(seed), Sums(), parts_of(length), symbols // length
    system = checked_actual(decoder.system, actual)
    for _ in range(frames):
        chances = error_chances(decoder, system.transmit(length + 2 * _MARGIN, rng), system)
        sums += Sums.of(np.add.reduceat(chances[:, _MARGIN:-_MARGIN], edges[:-1], axis=1), edges)
    return sums.mean(frames, length, confidence)


def _has_a_grid(process: Description) -> bool:
    return len(process.space.real) <= _MOST_REALS and not (process.keeps_noise and process.space.free)


def derived_ber(
    decoder: Decoder, horizon: int | None = None, actual: System | None = None
) -> Estimate | None:
    """The analytic BER, or None if the decoder has to be simulated."""
    try:
        theory = analyze(decoder, actual=actual)
        form = form_of(theory.process)
        # With more real coordinates the theory would simulate too, but not as the caller has asked.
        is_gridded = not isinstance(form, DescribedForm) or _has_a_grid(form.description)
        if is_gridded and (unmodelled_hooks(theory.actual) or not runs_compiled(decoder)):
            # The caller gets a bare number, and would not see what was taken on trust.
            warn(" ".join(theory.notes))
        return theory.ber(horizon) if is_gridded else None
    except InvariantLawError:
        raise
    except AnalysisError:
        return None


def limit_ber(
    decoder: Decoder, symbols: int, seed: Seed, confidence: float = 0.95, actual: System | None = None
) -> Estimate:
    """Analytic where possible, and simulated otherwise."""
    return derived_ber(decoder, None, actual) or estimate_limit(
        decoder, symbols, seed, confidence, actual=actual
    )


def at_snr_db(decoder: Decoder, actual: System | None, snr_db: float) -> tuple[Decoder, System | None]:
    """The decoder and the actual system, when the latter has this SNR and their two σ keep their ratio."""
    if actual is None:
        return decoder.on(decoder.system.at_snr_db(snr_db)), None
    mismatch = decoder.system.snr_db - checked_actual(decoder.system, actual).snr_db
    return decoder.on(decoder.system.at_snr_db(snr_db + mismatch)), actual.at_snr_db(snr_db)
