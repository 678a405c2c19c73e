"""Error rates by simulation."""

import os
import time
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import numpy.typing as npt

from markovdecon.analysis import checkpoints
from markovdecon.analysis.experiment import CHUNK, Experiment
from markovdecon.analysis.scheduling import Schedule
from markovdecon.analysis.tally import Tally
from markovdecon.analysis.unfinished import RunningCounts, cut_to_one_length
from markovdecon.decoders.base import Decoder, runs_compiled
from markovdecon.errors import InputError
from markovdecon.model.sources import indices_of, level_array
from markovdecon.model.system import MOST_SAMPLES, System, checked_actual, unmodelled_hooks
from markovdecon.results.estimate import Estimate, plain_fields
from markovdecon.symbolic.exact import Seed, fixed_seed, real_number, whole_number

# In seconds: often enough that a crash loses little, and that progress looks smooth.
_SAVE_EVERY, _SHOW_EVERY = 1.0, 0.1
# If time runs out before anything is counted, ever longer frames are tried for this many seconds more.
_SECONDS_FOR_A_SHORT_FRAME, _SHORTEST_FRAME = 0.2, 1024


@dataclass(frozen=True)
class Simulation:
    """``errors`` wrong symbols in ``frames`` frames of ``length``, and the rates that they estimate.

    Passing ``seed`` to ``simulate`` repeats the run. ``stopped_by`` names the limit that ended it.
    """

    ber: Estimate
    mean_square_error: Estimate
    errors: int
    frames: int
    length: int
    seed: int
    confidence: float
    stopped_by: str | None

    @property
    def symbols(self) -> int:
        """How many symbols were sent."""
        return self.frames * self.length

    def __repr__(self) -> str:
        return (
            f"BER {self.ber} at {100 * self.confidence:g} %: {self.errors:,} errors in {self.frames:,} "
            f"frames of {self.length:,}, seed {self.seed}"
        )

    def to_dict(self) -> dict[str, object]:
        """Plain numbers and text."""
        return plain_fields(self) | {"symbols": self.symbols}


def simulate(
    decoder: Decoder,
    frames: int | None = None,
    length: int | None = None,
    seed: Seed = None,
    workers: int = 1,
    *,
    inputs: npt.ArrayLike | None = None,
    actual: System | None = None,
    errors: int | None = None,
    precision: float | None = None,
    seconds: float | None = None,
    confidence: float = 0.95,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: Callable[[Simulation], None] | None = None,
) -> Simulation:
    """Send frames of ``length`` random symbols (1,000 by default), or of the given ``inputs``, and count
    errors.

    The run stops at the first limit reached: ``frames``, ``errors``, a relative half-width
    ``precision``, or ``seconds``. With no limit it sends 1,000 frames. A seed gives the same counts with
    any number of ``workers`` and any ``executor``. A run with a ``checkpoint`` file resumes from it.
    If ``seconds`` run out before any long frame ends, the result is for shorter frames: see its ``length``.
    The samples come from the system ``actual``, if that is not the one that the decoder was built for.

    >>> from markovdecon import GaussianChannel, OneState, System
    >>> run = simulate(OneState(System(GaussianChannel.from_snr_db(5))), frames=2000, length=100, seed=1)
    >>> 0.2558338 in run.ber
    True
    """
    limits = _Limits(frames, errors, precision, seconds, confidence).checked()
    path = None if checkpoint is None else Path(checkpoint)
    stored = checkpoints.read(path) if path else None
    resumed_seed = stored.seed if stored and seed is None else seed
    experiment = _experiment(decoder, length, limits.frames, resumed_seed, inputs, actual)
    workers, tally, began = whole_number(workers, "workers", 1, 4096), Tally(), time.monotonic()
    if path:
        described = checkpoints.description(experiment, limits.stopping_rule())
        tally = checkpoints.tally_in(stored, experiment, described, path) if stored else tally
        checkpoints.write(path, described, tally)
    if reason := limits.reached(experiment, tally, time.monotonic() - began):
        return _result(experiment, tally, confidence, reason)
    schedule, saved, shown = Schedule(experiment, tally.blocks, seconds, executor, workers), began, 0.0
    try:
        with ExitStack() as stack:
            stack.enter_context(closing(schedule))
            if path:
                stack.callback(lambda: checkpoints.write(path, described, tally))
            for counted in schedule.tallies():
                tally += counted
                if path and time.monotonic() > saved + _SAVE_EVERY:
                    checkpoints.write(path, described, tally)
                    saved = time.monotonic()
                if progress and time.monotonic() > shown + _SHOW_EVERY:
                    progress(_result(experiment, tally, confidence, None))
                    shown = time.monotonic()
                if reason := limits.reached(experiment, tally, time.monotonic() - began):
                    break
    except KeyboardInterrupt as interruption:
        if so_far := _so_far(experiment, tally, schedule.unfinished, confidence, None):
            interruption.add_note(f"Counted so far: {so_far}")
        raise
    found = _so_far(experiment, tally, schedule.unfinished, confidence, reason or "seconds")
    return found or _on_a_short_frame(experiment, confidence)


@dataclass(frozen=True)
class _Limits:
    frames: int | None
    errors: int | None
    precision: float | None
    seconds: float | None
    confidence: float

    def checked(self) -> "_Limits":
        counts = {
            name: whole_number(n, name, 1)
            for name in ("frames", "errors")
            if (n := getattr(self, name)) is not None
        }
        for name, most in (("precision", 1), ("seconds", 1e12), ("confidence", 1)):
            if (value := getattr(self, name)) is not None and not 0 < real_number(value, name) < most:
                raise InputError(f"{name} must be above 0 and below {most:g}, not {value}")
        return replace(self, **(counts or ({} if self.precision or self.seconds else {"frames": 1000})))

    def stopping_rule(self) -> dict[str, object]:
        """The limits that decide the counts, as plain data."""
        precision = self.precision and [float(self.precision), float(self.confidence)]
        return {"frames": self.frames, "errors": self.errors, "precision": precision}

    def reached(self, experiment: Experiment, tally: Tally, elapsed: float) -> str | None:
        if not tally.frames:
            return None
        if self.frames and tally.frames >= self.frames:
            return "frames"
        if self.errors and tally.errors.total >= self.errors:
            return "errors"
        if self.precision:
            ber = tally.errors.mean(tally.frames, experiment.length, self.confidence)
            if max(ber.upper - ber.value, ber.value - ber.lower) <= self.precision * ber.value:
                return "precision"
        return "seconds" if self.seconds and elapsed >= self.seconds else None


def _experiment(
    decoder: Decoder,
    length: int | None,
    frames: int | None,
    seed: Seed,
    inputs: npt.ArrayLike | None,
    actual: System | None,
) -> Experiment:
    if not isinstance(decoder, Decoder):
        raise InputError(f"simulate takes a decoder, such as BCJR(system), not {decoder!r}")
    system = checked_actual(decoder.system, actual)
    message = None if inputs is None else indices_of(system.source, inputs, "inputs")
    if message is not None and (message.ndim != 1 or length not in (None, len(message))):
        raise InputError(
            f"inputs must be one message, and then set the length; their shape is {message.shape}"
        )
    length = len(message) if message is not None else 1000 if length is None else length
    streams = runs_compiled(decoder) and decoder.delay is not None and not unmodelled_hooks(system)
    length = whole_number(length, "length", 1, 2**53 if streams else MOST_SAMPLES // 10)
    return Experiment(decoder, system, length, frames, fixed_seed(seed), message)


def _so_far(
    experiment: Experiment,
    tally: Tally,
    unfinished: list[RunningCounts],
    confidence: float,
    reason: str | None,
) -> Simulation | None:
    """The result of the whole frames, or failing any, that of the unfinished ones."""
    if tally.frames:
        return _result(experiment, tally, confidence, reason)
    if cut := cut_to_one_length(unfinished):
        return _result(experiment.shortened(cut.length), cut.tally, confidence, reason, cut.parts)
    return None


def _on_a_short_frame(experiment: Experiment, confidence: float) -> Simulation:
    """A decoder that needs the whole message has decided nothing of a frame in which it was stopped."""
    end, shortened = time.monotonic() + _SECONDS_FOR_A_SHORT_FRAME, experiment.shortened(_SHORTEST_FRAME)
    while True:
        tally = shortened.tally(0, RunningCounts())
        if time.monotonic() > end or 2 * shortened.length > CHUNK:
            return _result(shortened, tally, confidence, "seconds")
        shortened = experiment.shortened(2 * shortened.length)


def _result(
    experiment: Experiment, tally: Tally, confidence: float, reason: str | None, parts: int | None = None
) -> Simulation:
    shape = tally.frames, experiment.length
    levels = np.r_[level_array(experiment.actual.source), level_array(experiment.decoder.system.source)]
    most = max(float(np.ptp(levels)) ** 2, tally.squared_errors.total / max(tally.errors.total, 1))
    ber = tally.errors.mean(*shape, confidence, parts=parts)
    mean_square_error = tally.squared_errors.mean(*shape, confidence, most, parts)
    errors = int(tally.errors.total)
    return Simulation(ber, mean_square_error, errors, *shape, experiment.seed, confidence, reason)
