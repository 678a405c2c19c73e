"""Sparse elimination in floats, against exact fractions and closed forms."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

from markovdecon.markov.explicit.elimination import Elimination, invariant_law
from markovdecon.markov.explicit.exact_elimination import ExactElimination


def birth_death(size, up):
    stay = np.r_[1 - up, np.zeros(size - 2), up]
    return sparse.diags_array([np.full(size - 1, 1 - up), stay, np.full(size - 1, up)], offsets=[-1, 0, 1])


@pytest.mark.parametrize("seed", range(6))
def test_every_component_is_right_however_wide_the_range_of_the_rates(seed):
    rng, size = np.random.default_rng(seed), 14
    rates = (rng.random((size, size)) < 0.2) + np.roll(np.eye(size), 1, axis=1)
    rates = rates * 2.0 ** -rng.integers(5, 10 + 120 * seed, (size, size))
    rows = {i: {j: Fraction(p) for j, p in enumerate(row) if p} for i, row in enumerate(rates)}
    exact = ExactElimination(rows, range(size - 1), lambda x: x)
    visits = [*exact.visits(rows[size - 1]).values(), 1]
    matrix = sparse.csr_array(rates)
    law = [float(visit / sum(visits)) for visit in visits]
    np.testing.assert_allclose(invariant_law(matrix), law, rtol=1e-13, atol=1e-320)
    times = [float(min(time, 1e300)) for time in exact.solve(dict.fromkeys(rows, 1)).values()]
    found = Elimination(matrix, np.arange(size - 1)).solve(np.ones(size - 1))
    np.testing.assert_allclose(found.clip(max=1e300), times, rtol=1e-13)


@pytest.mark.parametrize("up", [0.5, 1e-3, 1 - 2**-10])
def test_a_shuffled_grid_keeps_its_tails(up):
    side, order = 40, np.random.default_rng(1).permutation(1600)
    grid = sparse.kronsum(birth_death(side, up) / 2, birth_death(side, up) / 2, format="csr")
    line = (up / (1 - up)) ** np.arange(side)
    law = np.outer(line / line.sum(), line / line.sum()).ravel()
    np.testing.assert_allclose(invariant_law(grid[order][:, order]), law[order], rtol=1e-12)


def test_a_barrier_too_high_for_floats_is_crossed():
    rates = np.r_[np.full(300, 1e-5), np.full(300, 0.5)]
    wells = sparse.diags_array([rates[::-1], rates], offsets=[-1, 1], format="csr")
    law = invariant_law(wells)
    assert law[300] == 0 and law[0] == pytest.approx(law[-1], rel=1e-12) and law[0] > 0.49
