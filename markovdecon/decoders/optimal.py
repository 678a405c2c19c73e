"""The decoders that weigh every path through the trellis."""

from dataclasses import dataclass, field

import numpy as np

from markovdecon.decoders.base import CompiledDecoder, Decoder, Session, check_criterion, decisions
from markovdecon.decoders.passes import Pass, posteriors
from markovdecon.decoders.tables import Tables, tables_of
from markovdecon.errors import InputError
from markovdecon.model.encoders import AT_REST, OPTIONAL, repr_of_set_fields, unseen_steps
from markovdecon.model.hooks import kept
from markovdecon.model.system import System
from markovdecon.symbolic.exact import whole_number


def start_field() -> str:
    return field(default=AT_REST, kw_only=True, metadata=OPTIONAL)


class TrellisDecoder(CompiledDecoder):
    """Time and memory are linear in the length, and posteriors are within 1e-9 of the full trellis's.

    With ``start="unknown"``, the samples begin in mid-stream, so that a filter is not at rest.
    """

    criterion = "map"
    start = AT_REST

    def __post_init__(self) -> None:
        super().__post_init__()
        check_criterion(self.criterion)
        unseen_steps(self.system.encoder, self.start)

    def __repr__(self) -> str:
        return repr_of_set_fields(self)

    def _tables(self) -> Tables:
        tables = kept(self, "tables", lambda: tables_of(self.system))
        if tables.pole != 1:
            raise InputError(
                f"{type(self).__name__} needs a trellis, but the paths of {self.system.encoder!r} "
                "never merge: use NStates or a RuleDecoder"
            )
        return tables

    def _laws(self, frames: np.ndarray) -> np.ndarray:
        if not (unseen := unseen_steps(self.system.encoder, self.start)):
            return self._laws_from_rest(frames)
        return self._laws_from_rest(np.pad(frames, ((0, 0), (unseen, 0)), constant_values=np.nan))[:, unseen:]

    def _laws_from_rest(self, frames: np.ndarray) -> np.ndarray:
        return posteriors(self._tables(), frames, self.delay)

    def _decide(self, frames: np.ndarray) -> np.ndarray:
        return decisions(self._laws(frames), self.system, self.criterion)


def start_of(decoder: Decoder) -> str:
    """What any decoder assumes of the encoder's first state."""
    return decoder.start if isinstance(decoder, TrellisDecoder) else AT_REST


@dataclass(frozen=True, repr=False)
class BCJR(TrellisDecoder):
    """Decides each symbol from the whole message: no decoder makes fewer errors.

    With ``criterion="mean-square"`` it puts out the level nearest the posterior mean instead. With
    ``start="unknown"``, the samples begin in mid-stream, so that a filter is not at rest.

    >>> from markovdecon import GaussianChannel
    >>> BCJR(System(GaussianChannel(0.7))).posterior([0.2, 0.9, 1.4, 2.8, 2.9]).round(3)
    array([0.365, 0.62 , 0.665, 0.746, 0.507])
    """

    system: System
    criterion: str = "map"
    start: str = start_field()


@dataclass(frozen=True, repr=False)
class CausalBCJR(TrellisDecoder):
    """BCJR that sees only ``delay`` samples past each symbol. Each sample costs ``delay`` + 1 steps."""

    system: System
    delay: int = 0
    criterion: str = "map"
    start: str = start_field()

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "delay", whole_number(self.delay, "delay", 0))

    def _session(self) -> Session:
        return _CausalSession(self, self._tables())


class _CausalSession:
    def __init__(self, decoder: CausalBCJR, tables: Tables) -> None:
        self.system, self._criterion = decoder.system, decoder.criterion
        self._pass = Pass(tables, min(decoder.delay, 2**60))
        unseen = unseen_steps(decoder.system.encoder, decoder.start)
        self._unwanted = unseen - len(self._pass.advance(np.full(unseen, np.nan)))

    def push(self, samples: np.ndarray) -> np.ndarray:
        return self._decided(self._pass.advance(samples))

    def flush(self) -> np.ndarray:
        return self._decided(self._pass.finish())

    def _decided(self, laws: np.ndarray) -> np.ndarray:
        wanted, self._unwanted = laws[self._unwanted :], max(self._unwanted - len(laws), 0)
        return decisions(wanted, self.system, self._criterion)


@dataclass(frozen=True, repr=False)
class Viterbi(TrellisDecoder):
    """Finds the likeliest whole message. It gives no posteriors."""

    system: System
    start: str = start_field()
    posterior = Decoder.posterior

    def _laws_from_rest(self, frames: np.ndarray) -> np.ndarray:
        return posteriors(self._tables(), frames, None, best_path=True)
