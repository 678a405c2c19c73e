"""Systems, rules and chains that several tests use."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import sympy as sp
from scipy.special import logsumexp
from sympy import Piecewise, Rational

import markovdecon as md

D = sp.Symbol("d", integer=True)
A, X = sp.symbols("a x", real=True)
HALF = Rational(1, 2)
GAUSS = md.GaussianChannel(0.5)
STICKY = md.MarkovSource([[0.8, 0.2], [0.3, 0.7]])


def when(condition, yes=1, no=0):
    return Piecewise((yes, condition), (no, True))


def paper_system(snr_db=5):
    return md.System(md.GaussianChannel.from_snr_db(snr_db))


@cache
def theory_of(kind, snr_db=5):
    return md.analyze(kind(paper_system(snr_db)))


def queue(up=HALF / 2, down=HALF):
    return md.CountableChain(D, {1: up, -1: when(D > 0, down)}, lower=0)


def rule_decoder(rule, memory=None, system=None):
    kind = type("Mine", (md.RuleDecoder,), {"memory": memory, "rule": lambda self, r, m: rule(r, m)})
    return kind(system or md.System(GAUSS))


@dataclass(frozen=True)
class Threshold(md.RuleDecoder):
    cut: float = 0.6

    def rule(self, residual, memory):
        bit = when(residual > self.cut)
        return md.Step(decision=bit, advance=bit)


class Hysteresis(md.RuleDecoder):
    memory = md.Finite((0, 1), start=0)

    def __init__(self, system, shift=0.1):
        super().__init__(system)
        self.shift = shift

    def rule(self, residual, memory):
        bit = when(residual > HALF + self.shift * (2 * memory - 1))
        return md.Step(bit, bit, bit)


class Differences(md.Decoder):
    delay = 0

    def decode(self, samples):
        return (np.diff(samples, prepend=self.system.encoder.start) > 0.5).astype(int)


class Logistic(md.Channel):
    def density(self, x):
        scale = self.sigma * sp.sqrt(3) / sp.pi
        return sp.exp(-x / scale) / (scale * (1 + sp.exp(-x / scale)) ** 2)


class IntegratorWithEcho(md.Encoder):
    initial_state = (0, 0)

    def step(self, state, symbol):
        count, last = state
        return (count + symbol, symbol), count + symbol + 0.3 * last


class Parity(md.Encoder):
    def step(self, state, symbol):
        parity = sp.Mod(state[0] + symbol, 2)
        return (parity,), parity


def enumerated(system, samples):
    """Every message, as indices into the levels, and the log of its joint density with the samples."""
    source, sigma = system.source, system.channel.sigma
    messages = np.array(list(product(range(len(source.levels)), repeat=len(samples))))
    noise = samples - system.encoder.encode(np.array(source.levels, dtype=float)[messages])
    fits = (
        -(noise**2) / (2 * sigma**2)
        if isinstance(system.channel, md.GaussianChannel)
        else -(2**0.5) * abs(noise) / sigma
    )
    first = np.array(source.probabilities, dtype=float)
    later = np.array(getattr(source, "matrix", [first] * len(first)), dtype=float)
    priors = np.log(first[messages[:, 0]]) + np.log(later[messages[:, :-1], messages[:, 1:]]).sum(axis=1)
    return messages, priors + fits.sum(axis=1)


def brute_force_posterior(system, samples, delay=None):
    count, laws = len(system.source.levels), []
    for k in range(len(samples)):
        messages, weights = enumerated(system, samples[: None if delay is None else k + delay + 1])
        shares = np.exp(weights - logsumexp(weights))
        laws.append(np.bincount(messages[:, k], shares, count))
    return np.array(laws)[:, 1] if count == 2 else np.array(laws)


def full_trellis_posterior(samples, sigma):
    """The paper's own BCJR, with all K + 1 states."""
    fits = -((samples[:, None] - np.arange(len(samples) + 1)) ** 2) / (2 * sigma**2)
    ahead, behind = np.full((2, len(samples) + 1, len(samples) + 1), -np.inf)
    ahead[0, 0] = behind[-1] = 0
    for k, fit in enumerate(fits):
        ahead[k + 1] = np.logaddexp(ahead[k], np.r_[-np.inf, ahead[k, :-1]]) + fit
        ahead[k + 1] -= ahead[k + 1].max()
    for k in reversed(range(len(samples))):
        later = behind[k + 1] + fits[k]
        behind[k] = np.logaddexp(later, np.r_[later[1:], -np.inf])
        behind[k] -= behind[k, np.argmax(ahead[k] + behind[k])]
    later = behind[1:] + fits
    one, zero = logsumexp(ahead[:-1, :-1] + later[:, 1:], axis=1), logsumexp(ahead[:-1] + later, axis=1)
    return np.exp(one - np.logaddexp(one, zero))
