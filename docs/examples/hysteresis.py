"""A decoder whose threshold moves up after a 1, and down after a 0."""

from dataclasses import dataclass

from sympy import Piecewise

import markovdecon as md


@dataclass(frozen=True)
class Hysteresis(md.RuleDecoder):
    shift: float = 0.1
    memory = md.Finite((0, 1), start=0)

    def rule(self, residual, last):
        bit = Piecewise((1, residual > 0.5 + self.shift * (2 * last - 1)), (0, True))
        return md.Step(decision=bit, advance=bit, memory=bit)
