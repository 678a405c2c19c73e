import math
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import markovdecon as md
from markovdecon.testing import ProcessLaws, strategies


def fractions(text):
    return [[Fraction(cell) for cell in row.split()] for row in text.split(";")]


@pytest.mark.parametrize(
    "kind",
    [
        np.array,
        lambda rows: np.array(rows, dtype=float),
        lambda rows: sparse.csr_array(np.array(rows, dtype=float)),
    ],
)
@pytest.mark.parametrize(
    ("matrix", "laws", "periods"),
    [
        ("1 0; 0 1", "1 0; 0 1", [1, 1]),
        ("1/2 1/4 1/4; 1/2 0 1/2; 1/4 1/4 1/2", "2/5 1/5 2/5", [1]),
        ("1/2 0 1/2; 1/4 3/4 0; 1/4 3/4 0", "1/3 1/2 1/6", [1]),
        ("7/10 1/5 1/10; 1/10 1/5 7/10; 3/5 3/10 1/10", "51/94 21/94 11/47", [1]),
        ("0 1 0; 1/4 0 3/4; 0 1 0", "1/8 1/2 3/8", [2]),
    ],
)
def test_reference_chains(kind, matrix, laws, periods):
    chain = md.FiniteChain(kind(fractions(matrix)))
    assert chain.stationary_laws().astype(float) == pytest.approx(
        np.array(fractions(laws), dtype=float), rel=1e-14
    )
    assert chain.periods() == periods


def test_labels_are_not_indices():
    chain = md.FiniteChain([[0.1, 0.9], [0, 1]], labels=[1, 2])
    assert chain.recurrent_classes() == [[2]] and chain.transient_classes() == [[1]]
    assert chain.hitting_time([2]) == pytest.approx([10 / 9, 0])
    assert set(chain.sample(50, start=1, seed=1)) == {1, 2}


def test_hitting_times_are_infinite_where_arrival_is_uncertain():
    chain = md.FiniteChain(fractions("1/2 1/2 0 0; 0 1/2 1/2 0; 1/4 0 1/2 1/4; 0 0 0 1"))
    assert chain.hitting_time([1]).tolist() == [2, 0, math.inf, math.inf]
    assert chain.hitting_probability([1]).tolist() == [1, 1, Fraction(1, 2), 0]


@given(strategies.finite_chains(exact=True))
def test_floats_agree_with_fractions_and_solve_their_equations(exact):
    floats, matrix = md.FiniteChain(exact.to_array().astype(float)), exact.to_array()
    assert (exact.stationary_laws() @ matrix == exact.stationary_laws()).all()
    assert floats.stationary_laws() == pytest.approx(exact.stationary_laws().astype(float), rel=1e-12)
    assert floats.hitting_time([0]) == pytest.approx(exact.hitting_time([0]).astype(float), rel=1e-12)
    chances = exact.hitting_probability([0])
    assert ((matrix @ chances)[1:] == chances[1:]).all()
    assert md.FiniteChain.from_networkx(exact.to_networkx()).to_array().tolist() == matrix.tolist()


@pytest.mark.parametrize("size", [40, 200])
@given(seed=st.integers(0, 1000))
def test_tiny_couplings_keep_their_relative_accuracy_in_any_order(size, seed):
    rng = np.random.default_rng(seed)
    flows = rng.random((size, size)) * 10.0 ** rng.choice([0, -20, -150], size)[:, None]
    flows = np.minimum(flows, flows.T)
    flows[: size // 2, size // 2 :] *= 1e-20
    flows[size // 2 :, : size // 2] *= 1e-20
    order = rng.permutation(size)
    flows = flows[order][:, order]
    found = md.FiniteChain(flows / flows.sum(axis=1, keepdims=True)).stationary()
    assert found == pytest.approx(flows.sum(axis=1) / flows.sum(), rel=1e-11, abs=0)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    "order", [np.arange(900), np.arange(900)[::-1], np.random.default_rng(0).permutation(900)]
)
def test_tails_that_underflow(order, dense):
    matrix = sparse.diags_array(
        [np.full(899, 0.9), np.r_[0.9, np.zeros(898), 0.1], np.full(899, 0.1)], offsets=[-1, 0, 1]
    ).tocsr()[order][:, order]
    with np.errstate(under="ignore"):
        expected = (8 / 9 * (1 / 9) ** np.arange(900.0))[order]
    assert md.FiniteChain(matrix.toarray() if dense else matrix).stationary() == pytest.approx(
        expected, rel=1e-10, abs=1e-305
    )


def test_a_grid_walk_is_right_in_every_component():
    line = sparse.diags_array(
        [np.full(79, 0.45), np.r_[0.45, np.zeros(78), 0.05], np.full(79, 0.05)], offsets=[-1, 0, 1]
    )
    law = (1 / 9) ** np.arange(80.0) * 8 / 9
    assert md.FiniteChain(sparse.kronsum(line, line)).stationary() == pytest.approx(
        np.outer(law, law).ravel(), rel=1e-10, abs=0
    )


def test_symbolic_chains():
    a, b = sp.symbols("a b", positive=True)
    chain = md.FiniteChain([[1 - a, a], [b, 1 - b]])
    assert chain.stationary().tolist() == [b / (a + b), a / (a + b)]
    assert chain.hitting_time([1])[0] == 1 / a
    assert sp.simplify(chain.asymptotic_variance([0, 1]) - a * b * (2 - a - b) / (a + b) ** 3) == 0
    assert chain.subs({a: 0.25, b: 0.5}).spectral_gap() == pytest.approx(0.75)


def test_mixing():
    chain = md.FiniteChain([[0.9, 0.1], [0.1, 0.9]])
    assert chain.distance_to_equilibrium(5) == pytest.approx(0.5 * 0.8**5)
    assert chain.mixing_time() == 4
    assert chain.poisson([0, 1]) == pytest.approx([-2.5, 2.5])
    assert md.FiniteChain([[1, 1e-20], [1e-20, 1]]).spectral_gap() == pytest.approx(2e-20, rel=1e-10)
    swap = md.FiniteChain([[0, 1], [1, 0]])
    assert (swap.spectral_gap(), swap.mixing_time()) == (0, math.inf)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[0.5, 0.49999], [0.5, 0.49999]], "row 0 sums to"),
        (np.array([[0.5, 0.5], [0.5, 0.49999]], dtype=np.float32), "row 1 sums to"),
        ([[0.5, 0.25], [0.5, 0.75]], "columns sum to 1"),
        ([[1.5, -0.5], [0, 1]], "row 0, column 1"),
        ([[1, 0], [np.nan, 1]], "row 1, column 0"),
        ([[1, 0]], "square"),
        ([["1"]], "real numbers"),
    ],
)
def test_bad_matrices_are_refused(matrix, cause):
    with pytest.raises(md.InputError, match=cause):
        md.FiniteChain(matrix)


def test_several_invariant_laws_are_not_passed_off_as_one():
    with pytest.raises(md.InvariantLawError, match="not unique"):
        md.FiniteChain(np.eye(2)).stationary()


class TestPeriodicChain(ProcessLaws):
    process = md.FiniteChain.from_networkx(nx.cycle_graph("abcd"), normalize=True)


def test_nested_labels_are_sampled_whole():
    labels = [((0, 1), 0), ((1, 0), 1)]
    assert md.FiniteChain([[0, 1], [1, 0]], labels).sample(3, labels[0]).tolist() == [*labels, labels[0]]
