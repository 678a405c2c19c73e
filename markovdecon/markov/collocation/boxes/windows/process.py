"""A process that is stopped on a target or on a set to be avoided, compiled; and its true paths."""

from contextlib import suppress
from dataclasses import replace
from typing import Self

import numpy as np
import sympy as sp

from markovdecon.markov.collocation.boxes.borders import after_each_move
from markovdecon.markov.collocation.refinement import LEAST_FLOOR
from markovdecon.markov.description.process import Description
from markovdecon.markov.description.space import State
from markovdecon.markov.plans import repeated
from markovdecon.markov.stepping.coordinates import LEVEL
from markovdecon.markov.stepping.paths import forced_walk
from markovdecon.markov.stepping.steps import Steps, UndefinedStep, compile_steps
from markovdecon.symbolic.arrays import array_function

# A path that is further out than this is followed no longer: the next step might overflow.
_OVERFLOWING = 1e30
# Enough extreme steps in a row to cross any barrier whose crossing has a chance that floats can hold.
_FORCED_PATHS, _FORCED_STEPS = 64, 256
# In units of the whole range of the noise that floats can weigh.
_FAR_DRAWS = (1, 30, 1e6, 1e30, 1e100)


class StoppedProcess:
    """The sets are given by their indicators. If both are empty, the steps may have any cost."""

    def __init__(
        self,
        description: Description,
        steps: Steps,
        start: np.ndarray,
        target: sp.Expr = sp.S.Zero,
        avoiding: sp.Expr = sp.S.Zero,
    ) -> None:
        self.description, self.steps, self.start, self.target = description, steps, start, target
        self._signs, self.noise = 2 * target - avoiding, steps.noises[0]
        self.can_stop = self._signs != 0

    @classmethod
    def on_sets(cls, description: Description, start: State, target: sp.Expr, avoiding: sp.Expr) -> Self:
        """A step costs more than 0 if it hits, and less than 0 if it ends in the set to be avoided alone."""
        signs = 2 * target - avoiding
        steps = compile_steps([description], [after_each_move(description, signs)])
        borders = *steps.borders, *compile_steps([description], [signs]).borders
        return cls(
            description, replace(steps, borders=borders), steps.coordinates.row(start), target, avoiding
        )

    def stops_at(self, states: np.ndarray) -> np.ndarray:
        """Whether each state is in one of the two sets."""
        coordinates = self.steps.coordinates
        signs = array_function(self._signs.xreplace(self.steps.values), coordinates.space.symbols)
        with np.errstate(all="ignore"):
            return signs(*coordinates.values(states).T) != 0

    def paths(self, starts: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """States by path and time, which are NaN once a path has stopped. Each step takes two variates."""
        return self._walk(starts, uniforms[..., 0], self.noise.quantiles()(uniforms[..., 1]), False)

    def _walk(self, starts: np.ndarray, choices: np.ndarray, draws: np.ndarray, evenly: bool) -> np.ndarray:
        length = choices.shape[1]
        try:
            states, costs = forced_walk(self.steps, starts, repeated(length), choices, draws, evenly)
        except UndefinedStep:
            if length == 1:
                raise
            # The fault may lie after a stop or an overflow, and is then no fault.
            half = length // 2
            states = self._walk(starts, choices[:, :half], draws[:, :half], evenly)
            states = np.concatenate([states, np.repeat(states[:, -1:], length - half, axis=1)], axis=1)
            going = (np.abs(states[:, half]) < _OVERFLOWING).all(axis=1)
            states[going, half:] = self._walk(
                states[going, half], choices[going, half:], draws[going, half:], evenly
            )
            return states
        states[:, 1:][np.logical_or.accumulate(costs != 0, axis=1) & self.can_stop] = np.nan
        return states

    def possible_states(self) -> np.ndarray:
        """States that the process can be in before it stops, however unlikely that is."""
        rng, shape = np.random.default_rng(0), (_FORCED_PATHS, _FORCED_STEPS)
        edges = self.noise.cells(LEAST_FLOOR)
        # A path keeps to one move and one draw, and changes them now and then, or never.
        changes = rng.random(shape) < np.resize([0, 0, 0.02, 0.2], (_FORCED_PATHS, 1))
        choices, shares = np.take_along_axis(
            rng.random((2, *shape)), changes.cumsum(axis=1)[None] % shape[1], 2
        )
        draws = np.interp((1.5 * shares - 0.25).clip(1e-9, 1 - 1e-9), np.linspace(0, 1, len(edges)), edges)
        draws = np.where(self.noise.density_at(draws) > 0, draws, self.noise.quantiles()(0.5))
        forced = self._walk(np.tile(self.start, (_FORCED_PATHS, 1)), choices, draws, True)
        return np.r_[going(forced), going(self.after_far_draws(going(forced[:, :2])))]

    def after_far_draws(self, states: np.ndarray) -> np.ndarray:
        """Where steps lead that are possible, but so rare that floats take their chance for 0."""
        ends, noise = self.noise.cells(LEAST_FLOOR)[[0, -1]], self.noise
        rng, found = np.random.default_rng(0), [states]
        for draw in (ends.mean() + np.ptp(ends) * np.outer([-1, 1], _FAR_DRAWS)).ravel():
            if noise.density.subs(noise.symbol, sp.Rational(draw)) != 0:
                choices, draws = rng.random((len(states), 1)), np.full((len(states), 1), draw)
                with suppress(UndefinedStep):
                    found.append(self._walk(states, choices, draws, True)[:, 1])
        return np.concatenate(found)


def going(paths: np.ndarray) -> np.ndarray:
    """All the states of some paths before they stop, as rows."""
    return paths[~np.isnan(paths[..., LEVEL])]
