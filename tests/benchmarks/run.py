"""Each speed target, side by side with its peer: python tests/benchmarks/run.py [--cpu] [ROW ...]

It needs the "bench" extra, and docs/performance.md has the methods. The exit status is 1 if two answers
disagree; a missed target is only printed.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import compileall
import multiprocessing
import tempfile
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import peers
import sympy as sp
import timing
from scipy import sparse
from timing import ROWS, in_turns, once, python, report, report_in_units, report_width, row

import markovdecon as md
from markovdecon.markov.explicit.exploring import Explorer
from markovdecon.markov.processes.base import unwrapped


def at_snr(snr_db):
    return md.System(md.GaussianChannel.from_snr_db(snr_db))


def two_states_ber(snr_db, **options):
    return md.analyze(md.TwoStates(at_snr(snr_db))).ber(**options)


def command(cache_folder, *arguments):
    return python("-m", "markovdecon", *map(str, arguments), cache_folder=cache_folder)


@row
def ber():
    two_states_ber(7)
    for snr_db in (5, 10):
        theories = [md.analyze(md.TwoStates(at_snr(snr_db))) for _ in range(6)]
        (ours, found), (theirs, rough) = in_turns(
            lambda theories=theories: theories.pop().ber(),
            partial(peers.papers_two_states_ber, 10 ** (-snr_db / 20)),
        )
        agree = abs(rough / found.value - 1) < 1e-3 and found.width < 1e-10 * found.value
        report(f"Two States limit BER at {snr_db} dB / the paper's method", ours, theirs, 10, agree)


@row
def enclosure():
    two_states_ber(2, certify=True)
    for snr_db in (0, 5, 10):
        seconds, found = once(partial(two_states_ber, snr_db, certify=True))
        name = f"Two States' BER at {snr_db} dB, enclosed"
        report_in_units(name, seconds, 6, two_states_ber(snr_db).value in found)
        report_width(name, found, 1e-9)


@row
def drift():
    for sigma in (0.3, 1, 3):
        process = md.analyze(md.TwoStates(md.System(md.GaussianChannel(sigma)))).process
        seconds, verdict = once(partial(md.check_drift, process))
        report_in_units(f"Two States' drift at σ = {sigma}, with a search for V: {verdict.status}", seconds)


def against_simulation(name, work, decoder):
    """A simulation's bar shrinks as the root of its time, which gives the time for the bar of ``work``."""
    ours, found = once(work)
    ((seconds, run),) = in_turns(partial(md.simulate, decoder, 1, 2_000_000, 1), rounds=2)
    agree = abs(run.ber.value - found.value) < run.ber.width + found.width
    needed = seconds * (run.ber.width / found.width) ** 2
    report(f"{name}, {found.width:.1e} wide / simulation", ours, needed, agree=agree)


@row
def three_survivors():
    decoder = md.NStates(at_snr(5), 3)
    against_simulation("three survivors' BER at 5 dB", lambda: md.analyze(decoder).ber(), decoder)


@row
def optimum():
    for survivors in (2, 3):
        work = partial(md.optimal_causal_ber, at_snr(5), survivors)
        against_simulation(f"best causal BER at 5 dB by {survivors}", work, md.CausalBCJR(at_snr(5)))


@row
def startup():
    for name, arguments in [
        ("import", ["-c", "import markovdecon"]),
        ("--help", ["-m", "markovdecon", "--help"]),
    ]:
        report_in_units(name, in_turns(partial(python, *arguments), rounds=3)[0][0], 0.3)


@row
def decode():
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "samples.txt"
        np.savetxt(file, md.System(md.GaussianChannel(0.5)).transmit(300, seed=1).samples)
        for name in ("bcjr", "one-state", "two-states"):
            run = partial(command, Path(folder) / name, "decode", file, "--sigma", 0.5, "--decoder", name)
            (first, cold), ((later, warm),) = once(run), in_turns(run, rounds=2)
            report_in_units(f"decode 300 samples by {name}, with an empty cache", first, 2.5)
            report_in_units(f"decode 300 samples by {name}, cached", later, 1.2, cold == warm)


@row
def analyze():
    with tempfile.TemporaryDirectory() as folder:
        run = partial(command, folder, "analyze", "--decoder", "two-states", "--snr-db")
        first, cold = once(partial(run, 5))
        report_in_units("analyze Two States, with an empty cache", first)
        # The second run may still compile what the first was too short to need.
        new = min(once(partial(run, snr_db))[0] for snr_db in (4, 6, 7))
        report_in_units("analyze Two States, at an SNR not seen before", new, 2.5)
        again, warm = once(partial(run, 5))
        report_in_units("analyze Two States, at the same SNR again", again, agree=cold == warm)


@row
def bcjr_frames():
    system = md.System(md.GaussianChannel(0.7))
    frames, decoder = system.transmit(1000, seed=1, frames=300).samples, md.BCJR(system)
    (together, found), (singly, alone), (theirs, laws) = in_turns(
        partial(decoder.posterior, frames),
        lambda: [decoder.posterior(frame) for frame in frames],
        lambda: [peers.hmmlearn_integrator(frame, 0.7, 12) for frame in frames],
        rounds=7,
    )
    name = "BCJR, 300 frames of 1,000"
    report(f"{name} / hmmlearn, 12 cyclic states", together, theirs, 10, np.allclose(laws, found, 0, 1e-6))
    report(f"{name}, one call each / the same", singly, theirs, agree=np.array_equal(alone, found))
    for peer, work, tolerance in [
        ("hmmlearn, K + 1 states", partial(peers.hmmlearn_integrator, frames[0], 0.7, 1001), 1e-8),
        ("komm, 12 cyclic states", partial(peers.komm_integrator, frames[0], 0.7), 1e-6),
    ]:
        ((theirs, law),) = in_turns(work, rounds=1)
        report(f"{name} / {peer}", together, 300 * theirs, agree=np.allclose(law, found[0], 0, tolerance))


@row
def bcjr_taps():
    taps = np.array([1, 0.6, 0.3])
    system = md.System(md.GaussianChannel(0.7), md.FIR(taps))
    samples = system.transmit(100_000, seed=1).samples
    (ours, found), (theirs, laws) = in_turns(
        partial(md.BCJR(system).posterior, samples),
        partial(peers.hmmlearn_fir, samples, 0.7, taps),
        rounds=30,
    )
    report(
        "BCJR, three taps, one frame of 100,000 / hmmlearn",
        ours,
        theirs,
        6,
        np.allclose(laws, found, 0, 1e-9),
    )


def against_normals(kind, frames, length, target):
    decoder, rng, buffer = kind(at_snr(5)), np.random.default_rng(1), np.empty(100_000)
    (ours, run), (theirs, _) = in_turns(
        partial(md.simulate, decoder, frames, length, 1),
        lambda: [rng.standard_normal(out=buffer) is None for _ in range(frames * length // len(buffer))],
        rounds=3,
    )
    truth = md.analyze(decoder).ber(length if frames > 1 else None).value
    agree = abs(run.ber.value - truth) < 2 * run.ber.width
    report(
        f"simulate {kind.__name__}, {frames:,} × {length:,} / standard_normal", ours, theirs, target, agree
    )


@row
def simulate_frames():
    against_normals(md.OneState, 50_000, 1000, 1)
    against_normals(md.TwoStates, 50_000, 1000, 0.5)


@row
def simulate_stream():
    against_normals(md.OneState, 1, 50_000_000, None)
    against_normals(md.TwoStates, 1, 50_000_000, 0.6)


@row
def simulate_threads():
    for kind in (md.OneState, md.TwoStates):
        runs = (partial(md.simulate, kind(at_snr(5)), 50_000, 1000, 1, workers) for workers in (1, 2))
        (one, first), (two, second) = in_turns(*runs, rounds=3)
        report(f"simulate {kind.__name__}, two threads / one", two, one, 1.7, first == second)


def stochastic(size):
    weights = np.random.default_rng(1).random((size, size))
    return weights / weights.sum(axis=1, keepdims=True)


def birth_death(size, up):
    """The matrix and its invariant law."""
    stay = np.r_[1 - up, np.zeros(size - 2), up]
    matrix = sparse.diags_array([np.full(size - 1, 1 - up), stay, np.full(size - 1, up)], offsets=[-1, 0, 1])
    weights = np.exp(np.arange(size) * np.log(np.longdouble(up) / np.longdouble(1 - up)))
    return matrix.tocsr(), (weights / weights.sum()).astype(float)


@row
def sparse_law():
    side, law = birth_death(300, 0.3)
    for name, matrix, truth in [
        ("birth–death, 100,000 states", *birth_death(100_000, 0.499)),
        ("300 × 300 grid", sparse.kronsum(side / 2, side / 2, format="csr"), np.outer(law, law).ravel()),
    ]:
        (ours, found), (theirs, _) = in_turns(
            lambda matrix=matrix: md.FiniteChain(matrix).stationary(), partial(peers.sparse_lu_law, matrix)
        )
        report(f"invariant law, {name} / sparse LU", ours, theirs, 1, np.allclose(found, truth, 1e-10, 0))


def tandem_queue(side, rates):
    """Two buffers of so many places, with the rates of arrivals and of the two services."""
    (i, j), top = sp.symbols("i j", integer=True), side - 1
    served = sp.Piecewise((1, (i > 0) & (j < top)), (0, True))
    moves = [{i: sp.Min(i + 1, top), j: j}, {i: i - served, j: j + served}, {j: sp.Max(j - 1, 0)}]
    chances = (sp.Rational(rate, sum(rates)) for rate in rates)
    return md.RandomMap(list(zip(chances, moves, strict=True)), ranges={i: (0, top), j: (0, top)})


def solve_tandem_queue(side, rates):
    """The seconds, once all is compiled; the mean of the first queue; and the peak of memory in kilobytes."""
    small, queue = tandem_queue(100, rates), tandem_queue(side, rates)
    small.stationary().expect(small.symbols[0])
    seconds, mean = once(lambda: queue.stationary().expect(queue.symbols[0]))
    # Linux's figure for this program alone; ru_maxrss would count the parent's memory too.
    return seconds, mean, int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


@row
def exploration():
    # With equal rates all the states matter, and Storm takes many minutes to solve even the smaller queue.
    for side, rates, most_units in [(400, (1, 2, 3), None), (400, (1, 1, 1), 5), (1000, (1, 1, 1), 60)]:
        with tempfile.TemporaryDirectory() as folder:
            explore, solve = peers.storm_tandem(side, rates, Path(folder))
        name = f"tandem {rates}, {side**2:,} states"
        explorer = Explorer([unwrapped(tandem_queue(side, rates)).description])
        empty = np.zeros((1, explorer.coordinates.width))
        (ours, found), (theirs, model) = in_turns(
            partial(explorer.explore, empty[:0], empty, side**2, 0.0), explore, rounds=2
        )
        report(f"{name}, explored / Storm", ours, theirs, 0.2, found.expanded == model.nr_states)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            ours, mean, kilobytes = process.submit(solve_tandem_queue, side, rates).result()
        report_width(f"{name}, solved in {kilobytes / 2**20:.1f} GB", mean, 1e-9)
        if most_units:
            report_in_units(f"{name}, explored and solved", ours, most_units)
        else:
            theirs, rough = once(partial(solve, model))
            report(f"{name}, solved / Storm", ours, theirs, None, abs(rough / mean.value - 1) < 1e-4)


@row
def dense_law():
    import quantecon

    matrix = stochastic(2000)
    (ours, found), (theirs, laws) = in_turns(
        lambda: md.FiniteChain(matrix).stationary(),
        lambda: quantecon.MarkovChain(matrix).stationary_distributions,
        rounds=2,
    )
    agree = np.allclose(found, laws[0], 1e-12, 0)
    report("invariant law, dense, 2,000 states / QuantEcon", ours, theirs, 5, agree)


@row
def sampling():
    import quantecon

    for size in (10, 500):
        chain, peer = md.FiniteChain(stochastic(size)), quantecon.MarkovChain(stochastic(size))
        (ours, path), (theirs, other) = in_turns(
            partial(chain.sample, 5_000_000, 0, 1), partial(peer.simulate, 5_000_000, 0, None, 1), rounds=3
        )
        agree = np.allclose(np.bincount(path), np.bincount(other), 0.1)
        report(f"sampling, {size} states / QuantEcon", ours, theirs, 1.5, agree)


@row
def growth():
    def measured(work):
        seconds, _ = once(work)
        tracemalloc.start()
        # A new thread has no working memory left from before.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(work).result()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return seconds, peak

    system = md.System(md.GaussianChannel(0.7))
    theory = md.analyze(md.OneState(system))
    for name, prepare, sizes in [
        ("BCJR", lambda k: partial(md.BCJR(system).posterior, system.transmit(k, 1).samples), (10**6, 10**7)),
        ("simulate", lambda k: partial(md.simulate, md.TwoStates(system), 1, k, 1), (10**7, 10**8)),
        ("cber", lambda k: partial(theory.cber, system.source.sample(k, 1)), (10**4, 10**5)),
    ]:
        prepare(sizes[0] // 4)()
        (short, small), (long, large) = (measured(prepare(size)) for size in sizes)
        print(
            f"{name}, K = {sizes[0]:.0e} to {sizes[1]:.0e}: time × {long / short:.1f} ({long:.2f} s), "
            f"memory × {large / small:.1f} ({large / 1e6:.0f} MB)"
        )


@row
def coverage():
    for snr_db, frames, length in [
        (0, 100, 100),
        (15, 100, 100),
        (18, 100, 100),
        (0, 1, 100_000),
        (15, 1, 100_000),
        (18, 1, 100_000),
    ]:
        decoder = md.TwoStates(at_snr(snr_db))
        truth = md.analyze(decoder).ber(length).value
        covered = np.mean([truth in md.simulate(decoder, frames, length, seed).ber for seed in range(2000)])
        print(
            f"Two States at {snr_db:>2} dB, {frames:>3} × {length:>6}: {covered:.1%} of 2,000 "
            f"intervals hold the truth ({truth * frames * length:.0f} errors each)"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(epilog=f"rows: {', '.join(ROWS)}")
    parser.add_argument("rows", nargs="*", metavar="ROW", help="without any, all are run")
    parser.add_argument("--cpu", action="store_true", help="measure processor time, as on a busy machine")
    options = parser.parse_args()
    if unknown := set(options.rows) - ROWS.keys():
        parser.error(f"no row {unknown.pop()}; there are {', '.join(ROWS)}")
    if options.cpu:
        timing.clock = timing.processor_time
    # pip does this for the libraries and for an ordinary install, but not for an editable one.
    compileall.compile_dir(Path(md.__file__).parent, quiet=1)
    for name in options.rows or ROWS:
        ROWS[name]()
