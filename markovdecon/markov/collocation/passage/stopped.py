"""A process that is stopped on a target or on a set to be avoided, compiled; and its true paths."""

from dataclasses import replace

import numpy as np
import sympy as sp

from markovdecon.markov.collocation.boxes.borders import after_each_move
from markovdecon.markov.collocation.passage.question import Passage
from markovdecon.markov.collocation.refinement import LEAST_FLOOR
from markovdecon.markov.description.process import Description
from markovdecon.markov.plans import repeated
from markovdecon.markov.stepping.coordinates import LEVEL
from markovdecon.markov.stepping.paths import forced_walk
from markovdecon.markov.stepping.steps import UndefinedStep, compile_steps
from markovdecon.symbolic.arrays import array_function

# A path that is further out than this is followed no longer: the next step might overflow.
_OVERFLOWING = 1e30
# Enough extreme steps in a row to cross any barrier whose crossing has a chance that floats can hold.
_FORCED_PATHS, _FORCED_STEPS = 64, 256


class Stopped:
    """A step costs more than 0 if it hits, and less than 0 if it ends in the set to be avoided alone."""

    def __init__(self, description: Description, question: Passage) -> None:
        self.description, self.target = description, question.target
        self._signs = 2 * question.target - question.avoiding
        steps = compile_steps([description], [after_each_move(description, self._signs)])
        own_borders = compile_steps([description], [self._signs]).borders
        self.steps = replace(steps, borders=(*steps.borders, *own_borders))
        self.start, self.noise = steps.coordinates.row(question.start), steps.noises[0]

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
        states[:, 1:][np.logical_or.accumulate(costs != 0, axis=1)] = np.nan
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
        far = (ends.mean() + np.ptp(ends) * np.outer([-1, 1], [1, 30, 1e6])).ravel()
        far = [x for x in far if noise.density.subs(noise.symbol, sp.Rational(x)) != 0]
        starts, draws = np.repeat(states, len(far), axis=0), np.tile(far, len(states))[:, None]
        choices = np.random.default_rng(0).random(draws.shape)
        try:
            return self._walk(starts, choices, draws, True)[:, 1] if far else starts
        except UndefinedStep:
            return np.full(starts.shape, np.nan)


def going(paths: np.ndarray) -> np.ndarray:
    """All the states of some paths before they stop, as rows."""
    return paths[~np.isnan(paths[..., LEVEL])]
