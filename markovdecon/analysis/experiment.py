"""The work of a simulation, in blocks that can run anywhere and in any order."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from markovdecon.analysis.tally import Sums, Tally, parts_of
from markovdecon.analysis.unfinished import RunningCounts
from markovdecon.compiled.jitting import jit_unless_small
from markovdecon.compiled.scratch import scratch
from markovdecon.decoders.base import CompiledDecoder, Decoder, decided_indices, runs_compiled, session_of
from markovdecon.errors import InputError
from markovdecon.model.arrays import checked_frame
from markovdecon.model.channels import add_modelled_noise
from markovdecon.model.encoders import traced_encoder
from markovdecon.model.hooks import is_overridden
from markovdecon.model.sources import draw_indices, exact_levels, indices_of, level_array, symbols_at
from markovdecon.model.system import System, unmodelled_hooks
from markovdecon.runtime.stopping import stop_if_asked

# Symbols at a time: few enough to stay in the processor's cache. Stored checkpoints depend on it.
CHUNK = 2**18


@jit_unless_small(lambda sent, decided, edges, costs: 3e-7 * sent.size + 1e-6 * costs.size)
def _count(sent: np.ndarray, decided: np.ndarray, edges: np.ndarray, costs: np.ndarray) -> None:
    """Add the errors in each part of each frame to ``costs``."""
    for frame in range(len(sent)):
        for part in range(len(edges) - 1):
            inputs = sent[frame, edges[part] : edges[part + 1]]
            decisions = decided[frame, edges[part] : edges[part + 1]]
            errors = 0
            for k in range(len(inputs)):
                errors += inputs[k] != decisions[k]
            costs[frame, part] += errors


class Chunk(NamedTuple):
    """A stretch of some frames: the symbols, as indices into the actual levels, and the samples."""

    sent: np.ndarray
    samples: np.ndarray


@dataclass(frozen=True, eq=False)
class Experiment:
    """Frames of ``length`` symbols: ``frames`` of them, or without end.

    Each block has its own random stream.
    """

    decoder: Decoder
    # The system that makes the samples.
    actual: System
    length: int
    frames: int | None
    seed: int
    # Indices of the symbols that every frame sends, or None for random ones.
    message: np.ndarray | None = None

    def frames_per_block(self) -> int:
        return max(CHUNK // self.length, 1)

    def blocks(self) -> int | None:
        return None if self.frames is None else -(-self.frames // self.frames_per_block())

    def chunks(self, block: int) -> Iterator[Chunk]:
        """A block, cut along time into chunks. The samples of each are overwritten by the next."""
        full = self.frames_per_block()
        frames = full if self.frames is None else min(full, self.frames - block * full)
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(block,)))
        if unmodelled_hooks(self.actual):
            # A user's method may carry anything from one sample to the next, so it makes whole frames.
            sent, samples = zip(*(self._users_frame(rng) for _ in range(frames)), strict=True)
            yield Chunk(np.array(sent), np.array(samples))
            return
        source, encoder = self.actual.source, traced_encoder(self.actual.encoder)
        states, last_symbols, last_noise = encoder.states(frames), None, None
        for begin in range(0, self.length, CHUNK):
            if self.message is None:
                indices = draw_indices(source, frames, min(CHUNK, self.length - begin), rng, last_symbols)
            else:
                indices = np.tile(self.message[begin : begin + CHUNK], (frames, 1))
            last_symbols = indices[:, -1]
            outputs = encoder.run(indices, level_array(source), states, scratch("samples", indices.size))
            if not np.isfinite(outputs[:, -1]).all():
                raise InputError("the encoder's output is not finite: it is unstable or undefined")
            last_noise = add_modelled_noise(self.actual.channel, outputs, rng, last_noise)
            yield Chunk(indices, outputs)

    def _users_frame(self, rng: np.random.Generator) -> Chunk:
        stop_if_asked()
        system, name = self.actual, type(self.actual).__name__
        if self.message is None:
            sent, origin = system.transmit(self.length, rng), f"{name}.transmit"
        elif is_overridden(system, System.transmit) and not is_overridden(system, System.send):
            raise InputError(f"{name} overrides transmit, which takes no inputs: override send as well")
        else:
            sent, origin = system.send(symbols_at(system.source, self.message), rng), f"{name}.send"
        inputs = indices_of(system.source, checked_frame(sent.inputs, self.length, origin), "inputs")
        return Chunk(inputs, checked_frame(sent.samples, self.length, origin))

    def _whole(self, block: int) -> Chunk:
        if self.length <= CHUNK or unmodelled_hooks(self.actual):
            return next(self.chunks(block))
        sent, samples = np.empty((1, self.length), dtype=np.uint8), np.empty((1, self.length))
        for k, chunk in enumerate(self.chunks(block)):
            sent[:, k * CHUNK : (k + 1) * CHUNK], samples[:, k * CHUNK : (k + 1) * CHUNK] = chunk
        return Chunk(sent, samples)

    def _decided(self, block: int, decoder: CompiledDecoder) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Symbols and decisions as indices, a stretch at a time."""
        if self.length <= CHUNK or decoder.delay is None:
            sent, samples = self._whole(block)
            yield sent, decided_indices(decoder, samples)
            return
        session, waiting = session_of(decoder), np.zeros((1, 0), dtype=np.uint8)
        for sent, samples in self.chunks(block):
            decided = session.push(samples[0])[None]
            waiting = np.hstack([waiting, sent]) if waiting.size else sent
            yield waiting[:, : decided.shape[1]], decided
            waiting = waiting[:, decided.shape[1] :]
        yield waiting, session.flush()[None]

    def _by_decode(self, block: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Symbols and decisions as values, frame by frame, which asks the least of a user's ``decode``."""
        sent, samples = self._whole(block)
        decided = [self._users_decisions(frame) for frame in samples.copy()]
        if bad := [
            frame.shape for frame in decided if frame.shape != (self.length,) or not np.isfinite(frame).all()
        ]:
            name = type(self.decoder).__name__
            raise InputError(
                f"{name}.decode must give {self.length} finite symbols for as many samples; it gave "
                f"shape {bad[0]}"
            )
        yield symbols_at(self.actual.source, sent).astype(float), np.array(decided)

    def _users_decisions(self, frame: np.ndarray) -> np.ndarray:
        stop_if_asked()
        return np.asarray(self.decoder.decode(frame), dtype=float)

    def _outcomes(self, block: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Symbols and decisions: as indices if ``_counts_indices``, and otherwise as values."""
        if not runs_compiled(self.decoder):
            yield from self._by_decode(block)
        elif self._counts_indices():
            yield from self._decided(block, self.decoder)
        else:
            inputs = level_array(self.actual.source).astype(float)
            decisions = level_array(self.decoder.system.source).astype(float)
            yield from ((inputs[sent], decisions[made]) for sent, made in self._decided(block, self.decoder))

    def _counts_indices(self) -> bool:
        """With the same two levels on both sides, the count of errors gives the squared error too."""
        levels = exact_levels(self.actual.source)
        is_shared = levels == exact_levels(self.decoder.system.source)
        return runs_compiled(self.decoder) and is_shared and len(levels) == 2

    def tally(self, block: int, running: RunningCounts) -> Tally:
        """A block's counts. Those of a long frame are noted in ``running`` as they come."""
        edges, done, counts_indices = parts_of(self.length), 0, self._counts_indices()
        squared_gap = float(np.ptp(level_array(self.actual.source))) ** 2
        errors, squares = np.zeros((2, 0, 0))
        for sent, decided in self._outcomes(block):
            if not len(errors):
                errors, squares = np.zeros((2, len(sent), len(edges) - 1))
            local_edges = np.minimum(np.maximum(edges - done, 0), sent.shape[1])
            _count(sent, decided, local_edges, errors)
            if not counts_indices:
                cumulative = np.c_[np.zeros(len(sent)), np.cumsum((decided - sent) ** 2, axis=1)]
                squares += np.diff(cumulative[:, local_edges])
            done += sent.shape[1]
            if self.length > CHUNK:
                wrong = float(errors.sum())
                running.note(done, wrong, wrong * squared_gap if counts_indices else float(squares.sum()))
        counts = Sums.of(errors, edges)
        squared_errors = counts.times(squared_gap) if counts_indices else Sums.of(squares, edges)
        return Tally(1, len(errors), counts, squared_errors)

    def shortened(self, length: int) -> "Experiment":
        """One frame, with only the first symbols."""
        message = None if self.message is None else self.message[:length]
        return replace(self, length=length, frames=1, message=message)
