"""The noise that is added to each sample."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np
import numpy.typing as npt
import sympy as sp

from markovdecon.compiled.jitting import jit_unless_small
from markovdecon.compiled.variates import add_normal
from markovdecon.errors import InputError
from markovdecon.markov.description.densities import undefined_where, zero_where_undefined
from markovdecon.markov.description.noise import Noise, has_cases
from markovdecon.model.arrays import MOST_SAMPLES, Number, checked_frame, checked_signal
from markovdecon.model.hooks import is_overridden, kept
from markovdecon.symbolic.exact import Seed, exact, generator, real_number, whole_number
from markovdecon.symbolic.exponentials import with_exponentials

SIGMA = sp.Symbol("sigma", positive=True)
RESIDUAL = sp.Symbol("r", real=True)
SomeChannel = TypeVar("SomeChannel", bound="Channel")
# What noise with memory carries from one stretch of each frame to the next.
Carried = np.ndarray | None


def sigma_at(snr_db: Number, tau: Number) -> sp.Expr:
    """The σ for which τ²/σ² is ``snr_db`` decibels."""
    decibels, step = real_number(snr_db, "snr_db"), real_number(tau, "tau")
    if step == 0 or abs(decibels) > 1000:
        raise InputError(f"tau must not be 0 and snr_db must be within ±1000, not {tau} and {snr_db}")
    # Proofs and long enclosures are then about this very SNR, not about a float near it.
    if decibels.is_Rational and decibels.q <= 100:
        return abs(step) * sp.Integer(10) ** (-decibels / 20)
    return abs(step) * exact(10 ** (-float(decibels) / 20), "sigma")


@dataclass(frozen=True)
class Channel(ABC):
    """Additive noise with standard deviation ``sigma``.

    A subclass gives ``density`` alone, and writes it with sympy: for formulas, ``self.sigma`` is a symbol.
    The samples are then independent. Where its formula is not real, the density is 0. A subclass that
    overrides ``sample`` or ``add_noise`` is analysed only if trial frames show those to follow the density.

    >>> class Triangular(Channel):
    ...     def density(self, x):
    ...         half_width = sp.sqrt(6) * self.sigma
    ...         return sp.Max(half_width - abs(x), 0) / half_width**2
    >>> round(float(Triangular(2).sample(100_000, seed=1).std()), 1)
    2.0
    """

    # A float, except while formulas are traced.
    sigma: sp.Expr

    def __post_init__(self) -> None:
        sigma = real_number(self.sigma, "sigma")
        if not 1e-100 <= sigma <= 1e100:
            raise InputError(f"sigma must be positive (from 1e-100 to 1e100), not {self.sigma}")
        object.__setattr__(self, "sigma", float(sigma))
        object.__setattr__(self, "_exact_sigma", sigma)

    @classmethod
    def from_snr_db(cls, snr_db: Number, tau: Number = 1, **parameters: object) -> Self:
        """The channel for which τ²/σ² is ``snr_db`` decibels."""
        return cls(sigma_at(snr_db, tau), **parameters)

    @abstractmethod
    def density(self, x: sp.Expr) -> sp.Expr:
        """The noise's density at ``x``, as a sympy expression."""

    def tail(self, x: sp.Expr) -> sp.Expr | None:
        """P(noise > x). Give it where sympy cannot integrate the density; None means that it should."""
        return None

    def _add_draws(self, outputs: np.ndarray, rng: np.random.Generator, last: Carried) -> Carried:
        """Add draws of the noise to ``outputs``, in place. By default they come from inverting the CDF.

        What this returns for some frames comes back as ``last`` when those go on.
        """
        outputs += noise_of(self).quantiles()(rng.random(outputs.shape))
        return None

    def sample(self, length: int, seed: Seed = None) -> np.ndarray:
        """``length`` draws of the noise."""
        silence = np.zeros(whole_number(length, "length", 0, MOST_SAMPLES))
        if is_overridden(self, Channel.add_noise) and not is_overridden(self, Channel.sample):
            with _not_circular(self):
                return self.add_noise(silence, seed)
        add_modelled_noise(self, silence, generator(seed))
        return silence

    def add_noise(self, outputs: npt.ArrayLike, seed: Seed = None) -> np.ndarray:
        """The samples that are received for the given outputs."""
        samples, rng = checked_signal(outputs, "outputs").copy(), generator(seed)
        if not is_overridden(self, Channel.sample):
            add_modelled_noise(self, samples, rng)
            return samples
        with _not_circular(self):
            for frame in np.atleast_2d(samples):
                noise = self.sample(len(frame), rng)
                frame += checked_frame(noise, len(frame), f"{type(self).__name__}.sample")
        return samples


_delegating: ContextVar[Channel | None] = ContextVar("delegating", default=None)


@contextmanager
def _not_circular(channel: Channel) -> Iterator[None]:
    """``sample`` and ``add_noise`` each hand over to an override of the other, which must not hand back."""
    if _delegating.get() is channel:
        raise InputError(
            f"{type(channel).__name__}.sample and add_noise call each other without end; for the noise "
            "that the density describes, call the same method of super()"
        )
    token = _delegating.set(channel)
    try:
        yield
    finally:
        _delegating.reset(token)


class GaussianChannel(Channel):
    """The paper's noise.

    >>> GaussianChannel.from_snr_db(20)
    GaussianChannel(sigma=0.1)
    """

    def density(self, x: sp.Expr) -> sp.Expr:
        return sp.exp(-(x**2) / (2 * self.sigma**2)) / (sp.sqrt(2 * sp.pi) * self.sigma)

    def tail(self, x: sp.Expr) -> sp.Expr:
        return sp.erfc(x / (sp.sqrt(2) * self.sigma)) / 2

    def _add_draws(self, outputs: np.ndarray, rng: np.random.Generator, last: Carried) -> None:
        add_normal(outputs, self.sigma, rng)


class LaplaceChannel(Channel):
    """Two-sided exponential noise, of scale σ/√2."""

    def density(self, x: sp.Expr) -> sp.Expr:
        return sp.exp(-sp.sqrt(2) * abs(x) / self.sigma) / (sp.sqrt(2) * self.sigma)

    def tail(self, x: sp.Expr) -> sp.Expr:
        rate = sp.sqrt(2) / self.sigma
        return sp.Piecewise((sp.exp(-rate * x) / 2, x > 0), (1 - sp.exp(rate * x) / 2, True))

    def _add_draws(self, outputs: np.ndarray, rng: np.random.Generator, last: Carried) -> None:
        outputs += rng.laplace(0, self.sigma / math.sqrt(2), outputs.shape)


class UniformChannel(Channel):
    """Noise that is uniform between ±√3 σ."""

    def density(self, x: sp.Expr) -> sp.Expr:
        reach = sp.sqrt(3) * self.sigma
        return sp.Piecewise((1 / (2 * reach), abs(x) <= reach), (0, True))

    def tail(self, x: sp.Expr) -> sp.Expr:
        reach = sp.sqrt(3) * self.sigma
        return sp.Piecewise((0, x >= reach), ((1 - x / reach) / 2, x > -reach), (1, True))

    def _add_draws(self, outputs: np.ndarray, rng: np.random.Generator, last: Carried) -> None:
        outputs += rng.uniform(-1, 1, outputs.shape) * (math.sqrt(3) * self.sigma)


@dataclass(frozen=True)
class CorrelatedChannel(Channel):
    """Stationary Gaussian AR(1) noise: samples k steps apart have the correlation ``rho``ᵏ.

    ``sigma`` and ``density`` are those of a single sample.

    >>> noise = CorrelatedChannel(2, 0.9).sample(100_000, seed=1)
    >>> round(float(noise.std()), 1), round(float(np.corrcoef(noise[1:], noise[:-1])[0, 1]), 2)
    (2.0, 0.9)
    """

    rho: Number

    density = GaussianChannel.density
    tail = GaussianChannel.tail

    def __post_init__(self) -> None:
        super().__post_init__()
        if not -1 < real_number(self.rho, "rho") < 1:
            raise InputError(f"rho must be above -1 and below 1, not {self.rho}")
        if is_overridden(self, GaussianChannel.density):
            raise InputError(
                f"{type(self).__name__} cannot have another density: correlated noise is Gaussian. For other "
                "noise, subclass Channel and override sample"
            )

    def _add_draws(self, outputs: np.ndarray, rng: np.random.Generator, last: Carried) -> Carried:
        frames = np.atleast_2d(outputs)
        last = rng.normal(0, self.sigma, len(frames)) if last is None else last
        white = np.zeros(frames.shape)
        add_normal(white, self.sigma, rng)
        _add_autoregressive(frames, white, float(self.rho), last)
        return last


def correlation_of(channel: Channel) -> sp.Expr:
    """The exact correlation of neighbouring samples of the noise, which is 0 if it is white."""
    return real_number(channel.rho, "rho") if isinstance(channel, CorrelatedChannel) else sp.S.Zero


def exact_sigma(channel: Channel) -> sp.Expr:
    """The number that the float ``channel.sigma`` stands for."""
    given = vars(channel).get("_exact_sigma")
    # A subclass may have set another σ since.
    is_current = given and (isinstance(channel.sigma, sp.Expr) or float(given) == channel.sigma)
    return given if is_current else real_number(channel.sigma, "sigma")


def with_sigma(channel: SomeChannel, sigma: Number) -> SomeChannel:
    """A copy for tracing formulas, whose ``sigma`` is a symbol or an exact number."""
    twin = copy(channel)
    object.__setattr__(twin, "sigma", sigma)
    return twin


def _traced_density(channel: Channel) -> sp.Expr:
    kind = type(channel)
    try:
        density = with_exponentials(exact(channel.density(RESIDUAL), "the density"))
    except TypeError as error:
        raise InputError(
            f"{kind.__name__}.density must work on a sympy symbol: use sympy's exp, Abs and "
            f"Piecewise in place of math, numpy and if ({error})"
        ) from error
    if density.has(sp.DiracDelta):
        raise InputError(
            f"{kind.__name__}.density has a DiracDelta, but noise must have a true density: use narrow "
            "Gaussians in place of atoms"
        )
    return density


def _goes_with_density(channel: Channel, hook: str) -> bool:
    """Whether a hook was written for the channel's density, and not inherited from the class of another."""
    owners = (channel, *type(channel).__mro__)
    return hook in next(vars(owner) for owner in owners if {hook, "density"} & {*vars(owner)})


def traced_noise(channel: Channel) -> Noise:
    """The law of one sample of the noise, in terms of whatever ``channel.sigma`` is."""
    density = _traced_density(channel)
    return Noise(RESIDUAL, density, channel.tail(RESIDUAL) if _goes_with_density(channel, "tail") else None)


def density_at(channel: Channel, x: sp.Expr) -> sp.Expr:
    """The channel's density as it wrote it, but 0 where that is not real."""
    written = channel.density(x)
    if not isinstance(written, sp.Expr) or not undefined_where(bare := _traced_density(channel), RESIDUAL):
        return written
    return zero_where_undefined(bare, RESIDUAL).xreplace({RESIDUAL: x})


def has_own_density(channel: Channel) -> bool:
    """Whether the density is a user's, which nothing has checked yet."""
    return getattr(channel.density, "__module__", None) != __name__


def noise_of(channel: Channel) -> Noise:
    """The law of one sample of the noise, at the channel's exact σ."""

    def build() -> Noise:
        try:
            return traced_noise(with_sigma(channel, exact_sigma(channel)))
        except (InputError, TypeError):
            # numpy's functions take a float, but no sympy number.
            return traced_noise(with_sigma(channel, float(exact_sigma(channel))))

    return kept(channel, "noise", build)


def noise_from_density(channel: Channel) -> Noise:
    """As ``noise_of``, but whatever the channel gives as its tail is left out."""
    return Noise(RESIDUAL, _traced_density(with_sigma(channel, exact_sigma(channel))))


def favours_the_nearest(channel: Channel) -> bool:
    """Whether the density is known to be symmetric, and never to rise away from 0."""
    if not is_overridden(channel, UniformChannel.density):
        return True
    x, density = sp.Dummy(positive=True), traced_noise(channel).density
    right, left = density.subs(RESIDUAL, x), density.subs(RESIDUAL, -x)
    return right == left and not has_cases(right) and bool(right.diff(x).is_negative)


@jit_unless_small(lambda outputs, *_: 1e-6 * outputs.size)
def _add_autoregressive(outputs: np.ndarray, white: np.ndarray, rho: float, last: np.ndarray) -> None:
    fresh = math.sqrt(1 - rho * rho)
    for frame in range(len(outputs)):
        noise = last[frame]
        for k in range(outputs.shape[1]):
            noise = rho * noise + fresh * white[frame, k]
            outputs[frame, k] += noise
        last[frame] = noise


def add_modelled_noise(
    channel: Channel, outputs: np.ndarray, rng: np.random.Generator, last: Carried = None
) -> Carried:
    """Add, in place, the noise that the density and the correlation describe.

    To go on with the same frames, pass what this returns as ``last``.
    """
    kind = type(channel) if _goes_with_density(channel, "_add_draws") else Channel
    return kind._add_draws(channel, outputs, rng, last)  # noqa: SLF001
