"""A quick use of every library and every solver.

CI runs it at the libraries' lowest allowed versions too, and there includes the tests that are marked deep.
"""

import importlib
import pkgutil
import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import sympy as sp
from hypothesis import given, settings
from sympy import stats

import markovdecon as md
from markovdecon import plots
from markovdecon.cli.main import main
from markovdecon.testing import strategies

SYSTEM = md.System(md.GaussianChannel.from_snr_db(5))
x, e = sp.symbols("x e", real=True)


def test_every_module_imports():
    names = [module.name for module in pkgutil.walk_packages(md.__path__, "markovdecon.")]
    assert all(importlib.import_module(name) for name in names) and len(names) > 100


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = {
        re.split(r"[>\[]", line)[0] for line in project["dependencies"] + extras["test"] + extras["dask"]
    }
    imported = {
        name.partition(".")[0]
        for path in Path(md.__file__).parent.rglob("*.py")
        for name in re.findall(
            r"^ *(?:from|import) ([\w.]+)(?: import .*| as \w+)?$", path.read_text("utf-8"), re.M
        )
    }
    distributions = {"flint": "python-flint", "lazy_loader": "lazy-loader", "distributed": "dask"}
    needed = {distributions.get(name, name) for name in imported - {"markovdecon", *sys.stdlib_module_names}}
    assert "llvmlite" in needed and needed <= declared


def test_bcjr_gives_the_same_on_short_and_long_input():
    decoder, samples = md.BCJR(md.System(md.GaussianChannel(0.7))), [0.2, 0.9, 1.4, 2.8, 2.9]
    expected = [0.36544874, 0.61978616, 0.66475097, 0.74638061, 0.50693874]
    assert np.allclose(decoder.posterior(samples), expected, rtol=0, atol=1e-8)
    assert np.allclose(decoder.posterior(np.tile(samples, (20_000, 1))), expected, rtol=0, atol=1e-8)


def test_theory_agrees_with_simulation():
    decoder = md.TwoStates(SYSTEM)
    theory = md.analyze(decoder)
    assert theory.ber().value == pytest.approx(0.2357105777, abs=1e-10)
    simulated = md.simulate(decoder, frames=5000, length=100, seed=1).ber
    assert simulated.value == pytest.approx(0.2350441048, abs=2 * simulated.width)


def test_a_transient_walk_is_not_proved_recurrent():
    d, half, quarter = sp.Symbol("d", integer=True), sp.Rational(1, 2), sp.Rational(1, 4)
    assert md.check_positive_recurrent(md.CountableChain(d, {-1: half, +1: quarter})).status != "proved"
    queue = md.CountableChain(d, {-1: sp.Piecewise((half, d > 0), (0, True)), +1: quarter}, lower=0)
    assert md.check_ergodic(queue).status == "proved"
    assert 1 in queue.stationary().expect(d)


def test_a_large_finite_chain_is_solved():
    size = 3000
    ring = md.FiniteChain(
        scipy.sparse.diags_array([0.5, 0.5, 0.5], offsets=[0, 1, 1 - size], shape=(size, size))
    )
    assert np.allclose(ring.stationary(), 1 / size)
    assert ring.hitting_time([0])[size - 5] == pytest.approx(10)


def test_a_queue_with_unbounded_jumps_is_solved():
    d = sp.Symbol("d", integer=True)
    queue = md.CountableChain(d, {stats.Poisson("arrivals", 0.5) - sp.Min(d, 1): 1}, lower=0)
    assert 0.75 in queue.stationary().expect(d)
    assert 10 in queue.hitting_time([0])(5)


@pytest.mark.deep
def test_a_first_passage_of_a_real_state_is_timed():
    uniform_steps = md.RandomMap({x: x + e}, md.Noise.uniform(e))
    found = uniform_steps.hitting_time(x > 1)(0)
    assert found.value == pytest.approx(np.e, abs=found.width + 1e-12)


@pytest.mark.deep
def test_a_tandem_queue_is_explored():
    i, j = sp.symbols("i j", integer=True)
    moves = [
        (sp.Rational(1, 5), {i: i + 1}),
        (sp.Rational(2, 5), {i: i - sp.Min(i, 1), j: j + sp.Min(i, 1)}),
        (sp.Rational(2, 5), {j: j - sp.Min(j, 1)}),
    ]
    tandem = md.RandomMap(moves, ranges={i: (0, sp.oo), j: (0, sp.oo)})
    # By Jackson's theorem, each queue is geometric with the ratio 1/2.
    assert tandem.stationary().expect(j).value == pytest.approx(1, abs=1e-8)


@pytest.mark.deep
def test_an_error_rate_is_enclosed():
    enclosed = md.analyze(md.TwoStates(SYSTEM)).ber(certify=True)
    assert enclosed.basis == "enclosure" and enclosed.value == pytest.approx(0.2357105777, abs=1e-9)


@pytest.mark.deep
@pytest.mark.parametrize("reals", [1, 2, 4])
def test_random_maps_are_solved_on_a_grid_or_by_sampling(reals):
    # The last of a line of delays has the variance of the first, 1 / (1 - 1/4).
    line = sp.symbols(f"z:{reals}", real=True)
    process = md.RandomMap(dict(zip(line, [line[0] / 2 + e, *line[:-1]], strict=True)), md.Noise.normal(e))
    found = process.stationary().expect(line[-1] ** 2)
    assert found.value == pytest.approx(4 / 3, abs=found.width) and found.width < 0.1
    assert found.basis == ("statistical" if reals > 3 else "numerical")


def test_a_random_map_is_proved_ergodic():
    assert md.check_ergodic(md.RandomMap({x: x / 2 + e}, md.Noise.normal(e))).status == "proved"


@pytest.mark.deep
def test_a_recording_is_fitted():
    samples = np.repeat([0.0, 2, 4, 6], 30) + np.random.default_rng(1).normal(0, 0.1, 120)
    assert md.fit(samples).system.encoder.tau == pytest.approx(2, abs=0.05)


@settings(max_examples=5)
@given(strategies.finite_chains())
def test_a_finite_chain_has_a_law_on_each_closed_class(chain):
    assert np.allclose(np.sum(chain.stationary_laws(), axis=1), 1)


def test_a_plot_is_drawn(tmp_path):
    axes = plots.plot_chain(md.FiniteChain([[0.5, 0.5], [0.25, 0.75]]))
    axes.figure.savefig(tmp_path / "chain.png")
    assert (tmp_path / "chain.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_line_decodes(tmp_path, capsys):
    (tmp_path / "steps.txt").write_text("0.1\n1.0\n0.9\n2.1\n")
    assert main(["decode", str(tmp_path / "steps.txt"), "--sigma", "0.1", "--json"]) == 0
    assert '"inputs":[0,1,0,1]' in "".join(capsys.readouterr().out.split())


def test_a_cluster_counts_as_one_process_does():
    distributed = pytest.importorskip("distributed")
    decoder = md.TwoStates(SYSTEM)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp", "n_workers": 1}
    with distributed.LocalCluster(processes=False, **local) as cluster, distributed.Client(cluster) as client:
        found = md.simulate(decoder, frames=600, length=1000, seed=1, executor=client.get_executor())
    assert found == md.simulate(decoder, frames=600, length=1000, seed=1)
