"""The system that the input drives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import numpy.typing as npt
import sympy as sp

from markovdecon.compiled.jitting import compiled
from markovdecon.compiled.scalar_code import ScalarCode, constant_values
from markovdecon.errors import InputError
from markovdecon.model.arrays import Number, checked_signal, first_place
from markovdecon.model.hooks import kept
from markovdecon.symbolic.arrays import require_only
from markovdecon.symbolic.exact import exact, real_number

MOST_TAPS = 256
# Marks a field that goes unmentioned, in a repr and in a checkpoint, while it has its default.
OPTIONAL = {"optional": True}
AT_REST, UNKNOWN_START = "rest", "unknown"
INPUT = sp.Symbol("_u", real=True)

_ENCODE = """
def run(indices, levels, states, outputs, constants):
    for frame in range(len(outputs)):
        {load}
        for k in range(outputs.shape[1]):
            _u = levels[indices[frame, k]]
            {step}
        {store}
"""


class Encoder(ABC):
    """A machine that takes one symbol at each step and gives one noiseless output.

    A subclass gives ``initial_state``, a tuple of numbers, and ``step``.

    >>> class Parity(Encoder):
    ...     initial_state = (0,)
    ...     def step(self, state, symbol):
    ...         parity = sp.Mod(state[0] + symbol, 2)
    ...         return (parity,), parity
    >>> Parity().encode([1, 0, 1])
    array([1., 1., 0.])
    """

    @property
    def initial_state(self) -> tuple[Number, ...]:
        """The state before the first symbol."""
        return (0,)

    @abstractmethod
    def step(self, state: tuple[sp.Expr, ...], symbol: sp.Expr) -> tuple[Sequence[Number], Number]:
        """The next state and the output. It must work on sympy symbols."""

    def response(self, symbol: Number) -> sp.Expr:
        """How much more ``symbol`` puts out at once than 0 would, where the state has no say in that."""
        traced = traced_encoder(self)
        extra = sp.expand(traced.output.subs(INPUT, exact(symbol, "symbol")) - traced.output.subs(INPUT, 0))
        if extra.has(*traced.state):
            raise InputError(
                f"what a symbol adds to the output of {self!r} depends on the state: use NStates"
            )
        return extra

    def encode(self, inputs: npt.ArrayLike) -> np.ndarray:
        """The outputs for inputs of shape (K,) or (frames, K). Each frame starts from the initial state."""
        given = checked_signal(inputs, "inputs")
        frames = np.atleast_2d(given)
        indices = np.arange(frames.size).reshape(frames.shape)
        traced = traced_encoder(self)
        outputs = traced.run(indices, frames.ravel(), traced.states(len(frames))).reshape(given.shape)
        if not np.isfinite(outputs).all():
            raise InputError(
                f"outputs{first_place(~np.isfinite(outputs))} is not finite: the encoder is unstable "
                "or undefined"
            )
        return outputs


@dataclass(frozen=True)
class TracedEncoder:
    """An encoder's step, as formulas in the symbols of its ``state`` and in ``INPUT``."""

    state: tuple[sp.Symbol, ...]
    start: tuple[sp.Expr, ...]
    after: tuple[sp.Expr, ...]
    output: sp.Expr

    def states(self, frames: int) -> np.ndarray:
        """The initial state, once for each frame."""
        return np.tile(np.array([float(value) for value in self.start]), (frames, 1))

    def first_response(self) -> sp.Expr:
        """How much more ``INPUT`` puts out than 0 would, in the initial state."""
        output = sp.S(self.output.xreplace(dict(zip(self.state, self.start, strict=True))))
        return output - output.subs(INPUT, 0)

    def run(
        self, indices: np.ndarray, levels: np.ndarray, states: np.ndarray, room: np.ndarray | None = None
    ) -> np.ndarray:
        """The outputs for the inputs ``levels[indices]``. ``states`` is moved on in place."""
        loop, constants = _encoding(self)
        outputs = np.empty(indices.shape) if room is None else room.reshape(indices.shape)
        loop(indices, levels.astype(float), states, outputs, constants)
        return outputs

    def loading(self, **others: int) -> dict[str, str]:
        """Lines that move the state, and ``others``, between variables and places in ``states[frame]``."""
        places = {x.name: k for k, x in enumerate(self.state)} | others
        pairs = [(name, f"states[frame, {k}]") for name, k in places.items()]
        return {
            "load": "; ".join(f"{name} = {slot}" for name, slot in pairs),
            "store": "; ".join(f"{slot} = {name}" for name, slot in pairs),
        }


def traced_encoder(encoder: Encoder) -> TracedEncoder:
    """The encoder's ``step``, run on symbols."""
    return kept(encoder, "trace", lambda: _traced(encoder))


def unseen_steps(encoder: Encoder, start: str) -> int:
    """How many symbols from before the first sample show in the samples.

    With an unknown ``start``, these are decoded too, as if their own samples were missing.
    """
    if not isinstance(start, str) or start not in (AT_REST, UNKNOWN_START):
        raise InputError(f"start must be {AT_REST!r} or {UNKNOWN_START!r}, not {start!r}")
    if start == AT_REST:
        return 0
    traced = traced_encoder(encoder)
    remembering, sources = set(traced.state), [formula.free_symbols for formula in traced.after]
    for steps in range(len(traced.state) + 1):
        if not remembering:
            return steps
        remembering = {x for x, own in zip(traced.state, sources, strict=True) if own & remembering}
    raise InputError(
        f"the start can be unknown only where the encoder forgets it, as an FIR does, and this "
        f"{type(encoder).__name__} never does: give its start, or fit it"
    )


def _traced(encoder: Encoder) -> TracedEncoder:
    name = type(encoder).__name__
    if not isinstance(encoder.initial_state, Sequence):
        raise InputError(f"{name}.initial_state must be a tuple of numbers, not {encoder.initial_state!r}")
    start = tuple(real_number(value, "the initial state") for value in encoder.initial_state)
    state = tuple(sp.Symbol(f"_x{k}", real=True) for k in range(len(start)))
    try:
        after, output = encoder.step(state, INPUT)
        formulas = [exact(value, "an encoder's formula") for value in (*after, output)]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name}.step must return (next state as a tuple, output), and must work on sympy symbols: "
            f"use Piecewise in place of if ({error})"
        ) from error
    if len(formulas) != len(state) + 1:
        raise InputError(f"{name}.step returns a state of length {len(formulas) - 1}, not {len(state)}")
    require_only(sp.Tuple(*formulas), (*state, INPUT))
    return TracedEncoder(state, start, tuple(formulas[:-1]), formulas[-1])


@lru_cache(maxsize=64)
def _encoding(traced: TracedEncoder) -> tuple[Callable[..., None], np.ndarray]:
    code = ScalarCode([*traced.state, INPUT])
    step = dict(
        zip(["outputs[frame, k]", *map(str, traced.state)], [traced.output, *traced.after], strict=True)
    )
    source = _ENCODE.format(step=code.assign(step, 12), **traced.loading())
    return compiled(source), constant_values(code.constants, {})


def unset_fields(part: object) -> set[str]:
    """The optional fields that have their defaults."""
    optional = [item for item in (fields(part) if is_dataclass(part) else ()) if item.metadata == OPTIONAL]
    return {item.name for item in optional if getattr(part, item.name) == item.default}


def repr_of_set_fields(part: Any) -> str:
    """A dataclass's repr, without the optional fields that have their defaults."""
    names = [item.name for item in fields(part) if item.name not in unset_fields(part)]
    return f"{type(part).__qualname__}({', '.join(f'{name}={getattr(part, name)!r}' for name in names)})"


def _require_nonzero(value: Number, name: str) -> None:
    if real_number(value, name) == 0:
        raise InputError(f"{name} must not be 0: the output would not depend on the input")


@dataclass(frozen=True)
class Integrator(Encoder):
    """The paper's system: the output begins at ``start`` and rises by ``tau`` times each symbol.

    >>> Integrator(tau=-0.5, start=2).encode([0, 1, 1])
    array([2. , 1.5, 1. ])
    """

    tau: Number = 1
    start: Number = 0

    def __post_init__(self) -> None:
        _require_nonzero(self.tau, "tau")
        real_number(self.start, "start")

    def step(self, state: tuple[sp.Expr, ...], symbol: sp.Expr) -> tuple[Sequence[Number], Number]:
        # The state counts symbols, so that no rounding builds up.
        count = state[0] + symbol
        return (count,), exact(self.start, "start") + exact(self.tau, "tau") * count


@dataclass(frozen=True)
class LeakyIntegrator(Encoder):
    """x' = ``pole`` · x + u, with the output ``baseline`` + ``gain`` · x'.

    ``start`` is the output before the first symbol. By default the system begins at rest, at the baseline.

    >>> LeakyIntegrator(0.5).encode([1, 0, 1])
    array([1.  , 0.5 , 1.25])
    """

    pole: Number
    gain: Number = 1
    baseline: Number = field(default=0, metadata=OPTIONAL)
    start: Number | None = field(default=None, metadata=OPTIONAL)

    def __repr__(self) -> str:
        return repr_of_set_fields(self)

    def __post_init__(self) -> None:
        _require_nonzero(self.gain, "gain")
        if not -1 < real_number(self.pole, "pole") <= 1:
            raise InputError(f"pole must be above -1 and at most 1, not {self.pole}")
        real_number(self.baseline, "baseline")
        if self.start is not None:
            real_number(self.start, "start")

    @property
    def initial_state(self) -> tuple[Number, ...]:
        if self.start is None:
            return (0,)
        return ((exact(self.start, "start") - exact(self.baseline, "baseline")) / exact(self.gain, "gain"),)

    def step(self, state: tuple[sp.Expr, ...], symbol: sp.Expr) -> tuple[Sequence[Number], Number]:
        level = exact(self.pole, "pole") * state[0] + symbol
        return (level,), exact(self.baseline, "baseline") + exact(self.gain, "gain") * level


@dataclass(frozen=True)
class FIR(Encoder):
    """The output is ``baseline`` + Σ ``taps[j]`` · u[k - j], with zeros before the first symbol.

    For a capture that begins in mid-stream, give the decoder ``start="unknown"``.

    >>> FIR([1, 0.5]).encode([1, 1, 0])
    array([1. , 1.5, 0.5])
    """

    taps: Sequence[Number]
    baseline: Number = field(default=0, metadata=OPTIONAL)

    def __repr__(self) -> str:
        return repr_of_set_fields(self)

    def __post_init__(self) -> None:
        if not isinstance(self.taps, Iterable):
            raise InputError(f"taps must be a list of numbers, not {self.taps!r}")
        object.__setattr__(
            self, "taps", tuple(self.taps.tolist() if isinstance(self.taps, np.ndarray) else self.taps)
        )
        if len(self.taps) > MOST_TAPS or not any([real_number(tap, "a tap") != 0 for tap in self.taps]):  # noqa: C419
            raise InputError(f"there must be at most {MOST_TAPS} taps, and one at least must not be 0")
        real_number(self.baseline, "baseline")

    @property
    def initial_state(self) -> tuple[Number, ...]:
        return (0,) * (len(self.taps) - 1)

    def step(self, state: tuple[sp.Expr, ...], symbol: sp.Expr) -> tuple[Sequence[Number], Number]:
        recent = (symbol, *state)
        echoes = (exact(tap, "a tap") * u for tap, u in zip(self.taps, recent, strict=True))
        return recent[:-1], sum(echoes, exact(self.baseline, "baseline"))
