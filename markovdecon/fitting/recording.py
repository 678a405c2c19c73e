"""One measured trace, with whatever is known of its inputs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import numpy.typing as npt

from markovdecon.decoders.beam import UNKNOWN
from markovdecon.errors import InputError
from markovdecon.model.arrays import checked_signal


@dataclass(frozen=True, eq=False)
class Recording:
    """The ``samples``, NaN where one is missing, and each input's index among the levels, or UNKNOWN."""

    samples: np.ndarray
    known: np.ndarray

    def __len__(self) -> int:
        return len(self.samples)

    @cached_property
    def present(self) -> np.ndarray:
        """Whether each sample was measured."""
        return ~np.isnan(self.samples)

    @cached_property
    def values(self) -> np.ndarray:
        """The samples that were measured."""
        return self.samples[self.present]

    @cached_property
    def bridged(self) -> np.ndarray:
        """The samples, with straight lines across the gaps. That is good enough for a first guess."""
        return np.interp(np.arange(len(self)), np.flatnonzero(self.present), self.values)

    @property
    def is_blind(self) -> bool:
        """Whether no input is known."""
        return bool((self.known == UNKNOWN).all())

    def head(self, length: int) -> "Recording":
        return self if length >= len(self) else Recording(self.samples[:length], self.known[:length])

    def without(self, indices: np.ndarray) -> "Recording":
        """The same recording, with these samples missing."""
        samples = self.samples.copy()
        samples[indices] = np.nan
        return Recording(samples, self.known)

    def after_gap(self, length: int) -> "Recording":
        """The same recording, after ``length`` steps of which nothing is known."""
        return Recording(
            np.r_[np.full(length, np.nan), self.samples], np.r_[np.full(length, UNKNOWN, np.int8), self.known]
        )

    def known_runs(self) -> list[slice]:
        """The stretches in which every input is known."""
        ends = np.flatnonzero(np.diff(np.r_[False, self.known != UNKNOWN, False]))
        return [slice(begin, end) for begin, end in ends.reshape(-1, 2).tolist()]


def checked_recording(
    samples: npt.ArrayLike, inputs: npt.ArrayLike | None, levels: npt.ArrayLike, gaps: bool
) -> Recording:
    """A user's trace. ``inputs`` may stop early, and is NaN where the symbol is not known."""
    trace = checked_signal(samples, gaps=gaps)
    if trace.ndim != 1:
        raise InputError(f"samples must be one trace of shape (K,), not of the shape {trace.shape}")
    known = np.full(len(trace), UNKNOWN, np.int8)
    if inputs is None:
        return Recording(trace, known)
    given, symbols = checked_signal(inputs, "inputs", gaps=True), np.array(levels, dtype=float)
    if given.ndim != 1 or len(given) > len(trace):
        raise InputError(
            f"the known inputs must be one list, no longer than the {len(trace):,} samples; "
            f"their shape is {given.shape}"
        )
    for index, symbol in enumerate(symbols):
        known[: len(given)][given == symbol] = index
    if (strange := (known[: len(given)] == UNKNOWN) & ~np.isnan(given)).any():
        raise InputError(
            f"the known input at index {strange.argmax()} is {given[strange][0]:g}, "
            f"not one of {', '.join(f'{symbol:g}' for symbol in symbols)}"
        )
    return Recording(trace, known)
