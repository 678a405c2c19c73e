"""Spectral gaps whose eigenvalues are ill-conditioned."""

import numpy as np
import pytest

import markovdecon as md
from markovdecon.markov.explicit import spectrum


def streak(size, win):
    """The length of a run of wins, capped. After ``size`` steps its start is forgotten, so λ₂ is 0."""
    matrix = np.zeros((size, size))
    matrix[:, 0] = 1 - win
    matrix[np.arange(size), np.minimum(np.arange(size) + 1, size - 1)] += win
    return md.FiniteChain(matrix)


@pytest.mark.parametrize("win", [0.5, 0.3, np.exp(-1)])
def test_a_chain_that_forgets_its_start_has_gap_one(win):
    chain = streak(40, win)
    assert chain.spectral_gap() == pytest.approx(1, abs=1e-12)
    assert md.check_geometric(chain).certificate.numerical_rate == pytest.approx(0, abs=1e-12)


def test_a_drifting_walk_that_is_absorbed():
    size = 400
    matrix = 0.2 * np.eye(size + 1) + 0.6 * np.eye(size + 1, k=-1) + 0.2 * np.eye(size + 1, k=1)
    matrix[0], matrix[-1, 0] = np.eye(size + 1)[0], 0.2
    # The transient states form a tridiagonal Toeplitz matrix.
    second = 0.2 + 2 * np.sqrt(0.6 * 0.2) * np.cos(np.pi / (size + 1))
    assert md.FiniteChain(matrix).spectral_gap() == pytest.approx(1 - second, abs=1e-10)


def test_scaling_agrees_with_exact_arithmetic(monkeypatch):
    size = 120
    matrix, states = np.zeros((size, size)), np.arange(size)
    matrix[states, np.maximum(states - 2, 0)] += 0.8
    matrix[states, np.minimum(states + 1, size - 1)] += 0.2
    monkeypatch.setattr(spectrum, "_MOST_EXACT_WORK", 0)
    scaled = md.FiniteChain(matrix).spectral_gap()
    monkeypatch.setattr(spectrum, "_MOST_EXACT_WORK", 1e12)
    monkeypatch.setattr(spectrum, "_WANTED", 0)
    assert scaled == pytest.approx(md.FiniteChain(matrix).spectral_gap(), abs=1e-7)


def test_an_eigenvalue_that_cannot_be_found_is_refused(monkeypatch):
    monkeypatch.setattr(spectrum, "_MOST_EXACT_WORK", 0)
    with pytest.raises(md.AccuracyError, match="ill-conditioned"):
        streak(60, 0.5).spectral_gap()
