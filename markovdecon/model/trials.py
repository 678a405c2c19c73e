"""Trial frames, which show whether a system's overridden methods do what its formulas say.

A frame that equals the formulas' own for the same seed shows no difference. Any other is tested as a sample:
the modelled laws turn its symbols and its noise into scores, which should be independent and standard normal.
"""

from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from typing import TypeVar

import numpy as np
from scipy import special

from markovdecon.errors import AnalysisError
from markovdecon.markov.description.noise import cdf_at, total_mass
from markovdecon.model.arrays import checked_frame
from markovdecon.model.channels import add_modelled_noise, correlation_of, has_own_density, noise_of
from markovdecon.model.encoders import traced_encoder
from markovdecon.model.sources import indices_of, level_array, modelled_indices, symbols_at, transition_array
from markovdecon.model.system import System, Transmission, signal_step, unmodelled_hooks

Part = TypeVar("Part")

# Short frames show what happens at the ends, and a long one what builds up. A σ that is 1 % off is seen.
_THOROUGH = (3,) * 200 + (2048,) * 64 + (2**18,)
# Enough to see another shape of law, in the time that a short message takes to decode.
_BRIEF = (2048,) * 16
# The level of each test. There are a few hundred, so a faithful method fails under once in a million.
_FALSE_ALARM = 1e-9
_DEVIATIONS = float(-special.ndtri(_FALSE_ALARM / 2))
# The CDF is compared at these scores. Beyond the last, a single draw is too many.
_MARKS = np.r_[np.linspace(-5, 5, 41), -8, 8]
_LAGS = (*range(1, 17), 32, 64, 128, 256, 512, 1024)


def stand_in(part: Part) -> Part:
    """A copy to try out, so that a log or a generator that the user's object holds stays as it was."""
    try:
        return deepcopy(part)
    except Exception:
        # It may hold a file or a lock.
        return part


def _modelled_frame(system: System, length: int, seed: int) -> Transmission:
    """A frame as the formulas alone would make it."""
    rng = np.random.default_rng(seed)
    indices = modelled_indices(system.source, 1, length, rng)[0]
    samples = (outputs := _modelled_outputs(system, indices)).copy()
    add_modelled_noise(system.channel, samples, rng)
    return Transmission(symbols_at(system.source, indices), outputs, samples)


def noisier_samples(system: System, length: int, extra_noise: float, seed: int) -> np.ndarray:
    """The samples of such a frame, with Gaussian noise of so many times the gap between two levels added."""
    gap = float(signal_step(system.encoder)) * np.diff(np.sort(level_array(system.source))).min()
    extra = np.random.default_rng([seed, 2]).normal(0, extra_noise * gap, length)
    return np.asarray(_modelled_frame(system, length, seed).samples + extra)


def _modelled_outputs(system: System, indices: np.ndarray) -> np.ndarray:
    encoder = traced_encoder(system.encoder)
    return encoder.run(indices[None], level_array(system.source), encoder.states(1))[0]


def _trial_frames(system: System, lengths: Sequence[int]) -> list[Transmission]:
    """The frames that the user's methods make, or none if they are the formulas' own."""
    tried, frames, origin = stand_in(system), [], f"{type(system).__name__}.transmit"
    for seed, length in enumerate(lengths):
        sent = tried.transmit(length, np.random.default_rng(seed))
        parts = (checked_frame(part, length, origin) for part in (sent.inputs, sent.outputs, sent.samples))
        frames.append(Transmission(*parts))
    own = (_modelled_frame(system, length, seed) for seed, length in enumerate(lengths))
    are_own = all(
        np.array_equal(a.inputs, b.inputs) and np.array_equal(a.samples, b.samples)
        for a, b in zip(frames, own, strict=True)
    )
    return [] if are_own else frames


def difference_in_trial(system: System) -> str | None:
    """How the frames that the system makes differ from its formulas, or None if they are not seen to."""
    try:
        frames = _trial_frames(system, _THOROUGH)
        indices = [indices_of(system.source, frame.inputs, "inputs") for frame in frames]
    except Exception as error:
        return f"it fails on trial frames ({error!r})"
    if not frames:
        return None
    for frame, sent in zip(frames, indices, strict=True):
        if not np.allclose(frame.outputs, _modelled_outputs(system, sent), 1e-9, 1e-9 * system.channel.sigma):
            return "in trial frames the outputs are not those of the encoder's step"
    symbols = [_symbol_scores(system, sent, seed) for seed, sent in enumerate(indices)]
    if not _are_white(symbols):
        return "in trial frames the symbols do not follow the source's probabilities"
    noise = [_noise_scores(system, _innovations(system, frame)) for frame in frames]
    if not _are_normal(np.concatenate(noise)):
        return "in trial frames the noise does not follow the channel's law"
    if not _are_white(noise) or _depends_on_signal(noise, frames):
        return "in trial frames the noise depends on the signal, on the time or on its own past"
    return None


def doubt_of_density(system: System) -> str | None:
    """Why a decoder should not rely on the channel's density, if there is a reason.

    A formula that is negative somewhere, or has no finite integral, is refused.
    """
    name = type(system.channel).__name__
    if has_own_density(system.channel) and len(noise_of(system.channel).density.free_symbols) == 1:
        with suppress(AnalysisError):
            if abs((mass := total_mass(noise_of(system.channel))) - 1) > 1e-6:
                return f"{name}.density integrates to {mass:.6g}, not to 1"
    if not (hooks := unmodelled_hooks(system)):
        return None
    # A system that cannot make frames has no draws to contradict its density.
    with suppress(Exception):
        frames = _trial_frames(system, _BRIEF)
        noise = [_noise_scores(system, frame.samples - frame.outputs) for frame in frames]
        if frames and (not _are_normal(np.concatenate(noise)) or _depends_on_signal(noise, frames)):
            return f"the noise that {' and '.join(hooks)} makes does not follow {name}.density"
    return None


def _scores(levels: np.ndarray) -> np.ndarray:
    return np.asarray(special.ndtri(levels.clip(1e-16, 1 - 1e-16)))


def _symbol_scores(system: System, indices: np.ndarray, seed: int) -> np.ndarray:
    """Each symbol is spread evenly over its step of the CDF, given the symbol before."""
    laws = transition_array(system.source)
    before = np.r_[len(laws) - 1, np.minimum(indices[:-1], len(laws) - 1)]
    chances, spread = laws[before, indices], np.random.default_rng([seed, 1]).random(len(indices))
    return _scores((laws.cumsum(axis=1)[before, indices] - spread * chances) * (chances > 0))


def _innovations(system: System, frame: Transmission) -> np.ndarray:
    """The fresh part of each sample's noise, at the scale of a whole one."""
    noise, rho = frame.samples - frame.outputs, float(correlation_of(system.channel))
    return np.r_[noise[0], (noise[1:] - rho * noise[:-1]) / np.sqrt(1 - rho**2)]


def _noise_scores(system: System, noise: np.ndarray) -> np.ndarray:
    return _scores(cdf_at(noise_of(system.channel), noise))


def _are_normal(scores: np.ndarray) -> bool:
    """By exact binomial tests of the CDF, and by the χ² law of the squares."""
    count, chances = len(scores), special.ndtr(-np.abs(_MARKS))
    below = np.searchsorted(np.sort(scores), _MARKS)
    beyond = np.where(_MARKS < 0, below, count - below)
    squares = special.chdtr(count, scores @ scores)
    tails = special.bdtr(beyond, count, chances), special.bdtrc(beyond - 1, count, chances)
    return bool(min(np.min(tails), squares, 1 - squares) > _FALSE_ALARM / 2)


def _are_white(frames: Sequence[np.ndarray]) -> bool:
    """Whether the scores are normal, also at the ends of the frames, and unrelated to earlier ones."""
    whole, ends = np.concatenate(frames), (np.array([frame[k] for frame in frames]) for k in (0, 1, -1))
    is_normal = _are_normal(whole) and all(map(_are_normal, ends))
    return is_normal and not any(_are_related(whole[lag:], whole[:-lag]) for lag in _LAGS)


def _depends_on_signal(noise: Sequence[np.ndarray], frames: Sequence[Transmission]) -> bool:
    scores = np.concatenate(noise)
    inputs, outputs, times = (
        np.concatenate(parts)
        for parts in zip(*((f.inputs, f.outputs, np.arange(len(f.inputs))) for f in frames), strict=True)
    )
    return any(_are_related(scores, signal) for signal in (inputs, np.roll(inputs, 1), outputs, times))


def _are_related(scores: np.ndarray, other: np.ndarray) -> bool:
    """Whether the scores are correlated with something else, or their sizes with it or with its size."""
    sizes, other = np.abs(scores) - np.sqrt(2 / np.pi), other - other.mean()
    products = (scores * other, sizes * other, sizes * (np.abs(other) - np.abs(other).mean()))
    return any(abs(terms.sum()) > _DEVIATIONS * np.sqrt(terms @ terms) for terms in products)
