"""What every decoder offers."""

import inspect
from abc import ABC, abstractmethod
from copy import copy
from typing import Protocol, Self, TypeGuard

import numpy as np
import numpy.typing as npt

from markovdecon.errors import AnalysisError, InputError, warn
from markovdecon.model.arrays import checked_signal
from markovdecon.model.hooks import is_overridden, kept
from markovdecon.model.sources import indices_of, level_array, symbols_at
from markovdecon.model.system import System
from markovdecon.model.trials import doubt_of_density

# Posteriors this close are a tie, which goes to the first level.
_TIE = 1e-12
CRITERIA = ("map", "mean-square")


class Decoder(ABC):
    """Recovers the inputs of a ``system`` from its samples.

    A subclass gives ``decode``. If each decision needs only ``delay`` later samples, it says so with
    that attribute; None means that it needs the whole message. Parameters may be dataclass fields,
    which then follow ``system``, or arguments of a constructor.
    """

    system: System
    delay: int | None = None

    def __init__(self, system: System) -> None:
        self.system = system
        self.__post_init__()

    def __post_init__(self) -> None:
        if not isinstance(self.system, System):
            raise InputError(f"a decoder is built on a System, not on {self.system!r}")

    def __init_subclass__(cls) -> None:
        # Were this class a dataclass itself, subclasses could not choose whether to be frozen.
        cls.__annotations__ = {"system": System, **inspect.get_annotations(cls)}

    def __repr__(self) -> str:
        public = (f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(public)})"

    @abstractmethod
    def decode(self, samples: npt.ArrayLike) -> np.ndarray:
        """The input symbols, for samples of shape (K,) or (frames, K), in the same shape."""

    def posterior(self, samples: npt.ArrayLike, *, gaps: bool = False) -> np.ndarray:
        """P(uₖ = 1): near 1 means a 1. With two other levels, the probability of the second.

        With more than two levels there is one more axis, which runs over them.
        """
        raise AnalysisError(f"{type(self).__name__} gives no posteriors; BCJR and CausalBCJR do")

    def stream(self) -> "Stream":
        """A decoder of one message that arrives in chunks."""
        if self.delay is None:
            raise AnalysisError(
                f"{type(self).__name__} needs the whole message, so it cannot stream; use CausalBCJR"
            )
        return Stream(session_of(self) if runs_compiled(self) else _Redecoding(self))

    def on(self, system: System) -> Self:
        """The same decoder, with the same parameters, on another system."""
        twin = copy(self)
        object.__setattr__(twin, "system", system)
        twin.__post_init__()
        return twin

    def _session(self) -> "Session":
        return _Redecoding(self)


class Session(Protocol):
    """One message in progress. Decisions are indices into the source's levels."""

    system: System

    def push(self, samples: np.ndarray) -> np.ndarray: ...
    def flush(self) -> np.ndarray: ...


class _Redecoding:
    """For a decoder that has only ``decode``: decode all that has come, each time."""

    def __init__(self, decoder: Decoder) -> None:
        self.system, self._decoder = decoder.system, decoder
        self._samples, self._given = np.zeros(0), 0

    def push(self, samples: np.ndarray) -> np.ndarray:
        self._samples = np.r_[self._samples, samples]
        return self._up_to(len(self._samples) - (self._decoder.delay or 0))

    def flush(self) -> np.ndarray:
        return self._up_to(len(self._samples))

    def _up_to(self, end: int) -> np.ndarray:
        if end <= self._given:
            return np.zeros(0, dtype=np.uint8)
        begin, self._given = self._given, end
        return indices_of(self.system.source, self._decoder.decode(self._samples), "decisions")[begin:end]


class Stream:
    """One message, decoded as it arrives. The decisions do not depend on how it is cut into chunks."""

    def __init__(self, session: Session) -> None:
        self._session: Session | None = session
        self._source, self._count = session.system.source, 0

    def push(self, chunk: npt.ArrayLike) -> np.ndarray:
        """Take more samples, and return the symbols that they newly decide.

        A chunk with a NaN or of a wrong shape is refused whole, and the stream can go on.
        """
        samples = checked_signal(np.atleast_1d(chunk) if np.isscalar(chunk) else chunk, offset=self._count)
        if samples.ndim != 1:
            raise InputError(f"a stream takes chunks of shape (n,), not {samples.shape}")
        session, self._session = self._open(), None
        decided = session.push(samples)
        self._session, self._count = session, self._count + len(samples)
        return symbols_at(self._source, decided)

    def flush(self) -> np.ndarray:
        """End the message, and return the symbols that the delay has held back."""
        session, self._session = self._session, None
        return symbols_at(self._source, session.flush() if session else np.zeros(0, dtype=np.uint8))

    def _open(self) -> Session:
        if self._session is None:
            raise InputError("this stream has ended, by a flush or an error; start another with stream()")
        return self._session


class CompiledDecoder(Decoder):
    """A decoder whose compiled code works on checked frames. With ``gaps``, a NaN is a missing sample."""

    def decode(self, samples: npt.ArrayLike, *, gaps: bool = False) -> np.ndarray:
        given = self._checked(samples, gaps)
        return symbols_at(self.system.source, self._decide(np.atleast_2d(given))).reshape(given.shape)

    def posterior(self, samples: npt.ArrayLike, *, gaps: bool = False) -> np.ndarray:
        given = self._checked(samples, gaps)
        laws = self._laws(np.atleast_2d(given))
        laws = laws.reshape(*given.shape, laws.shape[-1])
        return (laws[..., 1] if laws.shape[-1] == 2 else laws).copy()

    def _checked(self, samples: npt.ArrayLike, gaps: bool) -> np.ndarray:
        _check_density(self)
        return checked_signal(samples, gaps=gaps)

    def _uses_density(self) -> bool:
        return True

    @abstractmethod
    def _decide(self, frames: np.ndarray) -> np.ndarray:
        """Indices into the levels, of shape (frames, K)."""

    @abstractmethod
    def _laws(self, frames: np.ndarray) -> np.ndarray:
        """Posteriors of shape (frames, K, levels), which the next call may overwrite."""


def runs_compiled(decoder: Decoder) -> TypeGuard[CompiledDecoder]:
    """Whether ``decode`` is the compiled code, and not a user's method."""
    return isinstance(decoder, CompiledDecoder) and not is_overridden(decoder, CompiledDecoder.decode)


def _check_density(decoder: CompiledDecoder) -> None:
    """Warn, once, if the decoder weighs its samples by a density that the noise does not have."""

    def check() -> None:
        if decoder._uses_density() and (doubt := doubt_of_density(decoder.system)):  # noqa: SLF001
            warn(f"{type(decoder).__name__} decodes by the channel's density, but {doubt}")

    kept(decoder, "density checked", check)


# The hooks of a CompiledDecoder are reached through these, so that they stay out of the public surface.
def decided_indices(decoder: CompiledDecoder, frames: np.ndarray) -> np.ndarray:
    """The compiled code's decisions on checked frames, as indices into the levels."""
    _check_density(decoder)
    return decoder._decide(frames)  # noqa: SLF001


def posterior_laws(decoder: CompiledDecoder, frames: np.ndarray) -> np.ndarray:
    """Its posteriors, of shape (frames, K, levels), which the next call may overwrite."""
    _check_density(decoder)
    return decoder._laws(frames)  # noqa: SLF001


def session_of(decoder: CompiledDecoder) -> Session:
    """The compiled code at the start of a message."""
    _check_density(decoder)
    return decoder._session()  # noqa: SLF001


def check_criterion(criterion: str) -> None:
    if criterion not in CRITERIA:
        raise InputError(f"criterion must be one of {list(CRITERIA)}, not {criterion!r}")


def decisions(laws: np.ndarray, system: System, criterion: str) -> np.ndarray:
    """The index of the likeliest level, or of the one with the least mean square error."""
    if laws.shape[-1] == 2:
        return (laws[..., 1] > 0.5 + _TIE).view(np.uint8)
    if criterion == "mean-square":
        levels = level_array(system.source)
        laws = -np.abs((laws @ levels)[..., None] - levels) / np.ptp(levels)
    return (laws >= laws.max(axis=-1, keepdims=True) - _TIE).argmax(axis=-1).astype(np.uint8)
