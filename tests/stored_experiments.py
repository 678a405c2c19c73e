"""What the stored checkpoints simulate. Version 1 holds a hash of these classes' text: do not edit them."""

import numpy as np
import sympy as sp

import markovdecon as md


class Hysteresis(md.RuleDecoder):
    memory = md.Finite([0, 1])

    def rule(self, residual, last):
        bit = sp.Piecewise((1, residual > 0.6 - 0.2 * last), (0, True))
        return md.Step(bit, bit, bit)


class Likelier(md.RuleDecoder):
    def rule(self, residual, memory):
        bit = sp.Piecewise((1, 2 * self.likelihood(residual, 1) > self.likelihood(residual, 0)), (0, True))
        return md.Step(bit, bit)


class Rises(md.Decoder):
    def __init__(self, system, threshold):
        super().__init__(system)
        self.threshold = threshold

    def decode(self, samples):
        return 1 * (np.diff(samples, prepend=0) > self.threshold)


class Triangular(md.Channel):
    def density(self, x):
        half_width = sp.sqrt(6) * self.sigma
        return sp.Max(half_width - abs(x), 0) / half_width**2


class Echo(md.Encoder):
    def step(self, state, symbol):
        return (symbol,), symbol + state[0] / 4


def experiments():
    """Each decoder, and any more arguments of ``simulate``."""
    paper = md.System(md.GaussianChannel.from_snr_db(5))
    filtered = md.System(md.LaplaceChannel(0.4), md.FIR([1, 0.5]), md.IIDSource([-1, 1]))
    leaky = md.System(md.UniformChannel(0.4), md.LeakyIntegrator(0.9), md.Bernoulli(0.3))
    bursty = md.System(md.GaussianChannel(0.5), source=md.MarkovSource([[0.9, 0.1], [0.3, 0.7]]))
    return {
        "two states": (md.TwoStates(paper), {}),
        "filter": (md.OneState(filtered), {}),
        "leaky": (md.OneState(leaky), {}),
        "markov source": (md.CausalBCJR(bursty, 1), {}),
        "given inputs": (md.OneState(paper), {"inputs": [0, 1] * 250}),
        "rule": (Hysteresis(paper), {}),
        "likelihood": (Likelier(paper), {}),
        "no rule": (Rises(paper, 0.5), {}),
        "own parts": (Rises(md.System(Triangular(0.3), Echo()), 0.5), {}),
    }


def mismatched():
    actual = md.System(md.CorrelatedChannel(0.5, 0.4))
    return md.OneState(md.System(md.GaussianChannel(0.6))), {"actual": actual}
