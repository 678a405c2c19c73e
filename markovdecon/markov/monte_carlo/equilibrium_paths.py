"""States drawn from the invariant law of a process with real coordinates, for plots."""

from typing import NamedTuple

import numpy as np

from markovdecon.markov.form import DescribedForm
from markovdecon.markov.monte_carlo.mixing import settle
from markovdecon.markov.monte_carlo.statistical import ONE_KERNEL, SEED
from markovdecon.markov.stepping.coordinates import LEVEL, PHASE, REALS
from markovdecon.markov.stepping.paths import forced_walk, in_pieces
from markovdecon.markov.stepping.steps import Steps, compile_steps

_STATES = 2**22
_PROBED_PATHS, _PROBED_STEPS, _NUDGE = 400, 48, 1e-6


class Cloud(NamedTuple):
    """For each state the index of its phase, its level and a row of its real coordinates."""

    phases: np.ndarray
    levels: np.ndarray
    reals: np.ndarray
    has_density: bool


def invariant_cloud(kernel: DescribedForm, axes: list[int]) -> Cloud:
    """Many states in equilibrium, with the real coordinates of the given ``axes``."""
    steps, rng = compile_steps([kernel.description]), np.random.default_rng(SEED)
    settled = settle(steps, kernel.as_origin(None), ONE_KERNEL, rng)
    pieces = in_pieces(steps, settled.ends, ONE_KERNEL, _STATES // len(settled.ends), rng)
    rows = np.concatenate([np.concatenate(paths.states[:, 1:]) for paths, _ in pieces])
    numbers = np.array([kernel.phases.index(phase) for phase in steps.coordinates.phases])
    return Cloud(
        numbers[rows[:, PHASE].astype(int)],
        rows[:, LEVEL].astype(int),
        steps.coordinates.reals(rows)[:, axes],
        _spreads_noise(steps, rng.choice(rows, _PROBED_PATHS), axes, rng),
    )


def _spreads_noise(steps: Steps, starts: np.ndarray, axes: list[int], rng: np.random.Generator) -> bool:
    """Whether the ends of all these paths can be moved every way by nudging the noise along them.

    A map whose derivative has full rank almost everywhere carries a density to a density.
    """
    word, shape = np.tile(ONE_KERNEL, _PROBED_STEPS), (len(starts), _PROBED_STEPS)
    choices, draws = rng.random(shape), steps.noises[0].quantiles()(rng.uniform(1e-4, 1 - 1e-4, shape))
    nudge = _NUDGE * draws.std()

    def ends(noise: np.ndarray) -> np.ndarray:
        return forced_walk(steps, starts, word, choices, noise, evenly=False).states[:, -1, REALS:][:, axes]

    unmoved = ends(draws)
    with np.errstate(invalid="ignore"):
        moved = np.stack([ends(draws + nudge * step) - unmoved for step in np.eye(_PROBED_STEPS)], axis=-1)
    moved = np.nan_to_num(moved, posinf=0, neginf=0)
    rounding = 1e-14 * np.abs(np.nan_to_num(unmoved, posinf=0, neginf=0)).max(axis=1)
    return bool((np.linalg.svd(moved, compute_uv=False)[:, -1] > rounding).all())
