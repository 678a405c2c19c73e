"""Each speed target, side by side with its peer: python tests/benchmarks/run.py [GROUP ...]

It needs the "bench" extra. Times are the best of a few runs after a warm-up, with one BLAS thread.
The exit status is 1 if two answers disagree; a missed target is only printed.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import subprocess
import sys
import tempfile
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import peers
from scipy import sparse

import markovdecon as md


def timed(work, repeats=3):
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return min(times[1:] or times), result


def in_turns(*works, rounds=5):
    """As ``timed`` for each, but they take turns, so that a busy spell of the machine slows them alike."""
    runs = [[timed(work, 0) for work in works] for _ in range(rounds + 1)]
    return [min(column[1:], key=lambda run: run[0]) for column in zip(*runs, strict=True)]


def report(name, ours, theirs, target=None, agree=True):
    verdict = (
        "" if target is None else f"  target {target:g}: {'met' if theirs / ours >= target else 'MISSED'}"
    )
    print(
        f"{name:<58} ours {ours:8.4f} s  peer {theirs:8.4f} s  ratio {theirs / ours:7.2f}{verdict}",
        flush=True,
    )
    if not agree:
        raise SystemExit(f"the answers disagree in: {name}")


def at_snr(snr_db):
    return md.System(md.GaussianChannel.from_snr_db(snr_db))


def ber():
    md.analyze(md.TwoStates(at_snr(7))).ber()
    for snr_db in (5, 10):
        theories = [md.analyze(md.TwoStates(at_snr(snr_db))) for _ in range(6)]
        (ours, found), (theirs, rough) = in_turns(
            lambda theories=theories: theories.pop().ber(),
            partial(peers.papers_two_states_ber, 10 ** (-snr_db / 20)),
        )
        agree = abs(rough / found.value - 1) < 1e-3 and found.width < 1e-10 * found.value
        report(f"Two States limit BER at {snr_db} dB / the paper's method", ours, theirs, 10, agree)


def bcjr():
    system = md.System(md.GaussianChannel(0.7))
    frames, decoder = system.transmit(1000, seed=1, frames=200).samples, md.BCJR(system)
    for name, peer, count, target, tolerance in [
        ("hmmlearn, 12 cyclic states", partial(peers.hmmlearn_integrator, states=12), 200, 5, 1e-6),
        ("hmmlearn, K + 1 states", partial(peers.hmmlearn_integrator, states=1001), 1, None, 1e-8),
        ("komm, 12 cyclic states", peers.komm_integrator, 1, None, 1e-6),
    ]:
        (ours, found), (theirs, laws) = in_turns(
            lambda: [decoder.posterior(frame) for frame in frames],
            lambda peer=peer, count=count: [peer(frame, 0.7) for frame in frames[:count]],
            rounds=min(count, 15),
        )
        agree = np.allclose(laws, found[:count], 0, tolerance)
        report(f"BCJR, integrator, K = 1,000 / {name}", ours / 200, theirs / count, target, agree)
    taps = np.array([1, 0.6, 0.3])
    system = md.System(md.GaussianChannel(0.7), md.FIR(taps))
    samples = system.transmit(100_000, seed=1).samples
    (ours, found), (theirs, laws) = in_turns(
        partial(md.BCJR(system).posterior, samples),
        partial(peers.hmmlearn_fir, samples, 0.7, taps),
        rounds=30,
    )
    report(
        "BCJR, taps 1, 0.6, 0.3, K = 100,000 / hmmlearn", ours, theirs, 3, np.allclose(laws, found, 0, 1e-9)
    )


def simulate():
    rng, buffer = np.random.default_rng(1), np.empty(100_000)
    for kind, target in ((md.OneState, 1), (md.TwoStates, 0.5)):
        decoder = kind(at_snr(5))
        (theirs, _), (one, first), (two, second), (stream, _) = in_turns(
            lambda: [rng.standard_normal(out=buffer) is None for _ in range(1000)],
            *(partial(md.simulate, decoder, 100_000, 1000, 1, workers) for workers in (1, 2)),
            partial(md.simulate, decoder, 1, 100_000_000, 1),
        )
        agree = abs(first.ber.value - md.analyze(decoder).ber(1000).value) < 2 * first.ber.width
        report(f"simulate {kind.__name__}, 1e8 bits / standard_normal", one, theirs, target, agree)
        report(f"simulate {kind.__name__}, the same as one stream", stream, theirs)
        report(f"simulate {kind.__name__}, two threads / one", two, one, 1.7, first == second)


def chains():
    import quantecon

    def stochastic(size):
        weights = np.random.default_rng(1).random((size, size))
        return weights / weights.sum(axis=1, keepdims=True)

    def line(size, up):
        return sparse.diags_array(
            [np.full(size - 1, 1 - up), np.r_[1 - up, np.zeros(size - 2), up], np.full(size - 1, up)],
            offsets=[-1, 0, 1],
        ).tocsr()

    def geometric(size, up):
        weights = np.exp(
            np.arange(size, dtype=np.longdouble) * np.log(np.longdouble(up) / np.longdouble(1 - up))
        )
        return (weights / weights.sum()).astype(float)

    matrix = stochastic(2000)
    (ours, found), (theirs, laws) = (
        timed(lambda: md.FiniteChain(matrix).stationary()),
        timed(lambda: quantecon.MarkovChain(matrix).stationary_distributions, 1),
    )
    report(
        "invariant law, dense, 2,000 states / QuantEcon",
        ours,
        theirs,
        5,
        np.allclose(found, laws[0], 1e-12, 0),
    )
    walk = sparse.kronsum(line(300, 0.3) / 2, line(300, 0.3) / 2, format="csr")
    for name, matrix, truth in [
        ("birth–death, 100,000 states", line(100_000, 0.499), geometric(100_000, 0.499)),
        ("300 × 300 walk", walk, np.outer(*[geometric(300, 0.3)] * 2).ravel()),
    ]:
        ours, found = timed(lambda matrix=matrix: md.FiniteChain(matrix).stationary())
        report(
            f"invariant law, {name} / sparse LU",
            ours,
            timed(partial(peers.sparse_lu_law, matrix))[0],
            0.2,
            np.allclose(found, truth, 1e-10, 0),
        )
    for size in (10, 500):
        chain, peer = md.FiniteChain(stochastic(size)), quantecon.MarkovChain(stochastic(size))
        (ours, path), (theirs, other) = (
            timed(partial(chain.sample, 5_000_000, 0, 1)),
            timed(partial(peer.simulate, 5_000_000, 0, None, 1)),
        )
        report(
            f"sampling, {size} states / QuantEcon",
            ours,
            theirs,
            1.5,
            np.allclose(np.bincount(path), np.bincount(other), 0.1),
        )


def growth():
    def measured(work):
        seconds, _ = timed(work, 0)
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


def startup():
    with tempfile.TemporaryDirectory() as cache:
        python = partial(
            subprocess.run, check=True, capture_output=True, env=os.environ | {"MARKOVDECON_CACHE": cache}
        )
        theirs, _ = timed(partial(python, [sys.executable, "-c", "import sympy, scipy, numba"]))
        for name, arguments in [
            ("import markovdecon", ["-c", "import markovdecon"]),
            ("--help", ["-m", "markovdecon", "--help"]),
        ]:
            report(
                f"{name} / importing sympy, scipy and numba",
                timed(partial(python, [sys.executable, *arguments]))[0],
                theirs,
                3,
            )
        analyze = partial(
            python,
            [sys.executable, "-m", "markovdecon", "analyze", "--decoder", "two-states", "--snr-db", "5"],
        )
        (first, cold), (second, warm) = timed(analyze, 0), timed(analyze, 1)
        report("a second analyze of Two States / the first", second, first, agree=cold.stdout == warm.stdout)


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


def proofs():
    for snr_db in (0, 5, 10):
        seconds, found = timed(partial(md.analyze(md.TwoStates(at_snr(snr_db))).ber, certify=True), 0)
        print(f"Two States at {snr_db:>2} dB: enclosed to {found.width / found.value:.0e}, {seconds:.0f} s")
    for sigma in (0.3, 1, 3):
        process = md.analyze(md.TwoStates(md.System(md.GaussianChannel(sigma)))).process
        seconds, verdict = timed(partial(md.check_drift, process), 0)
        print(f"Two States' drift at σ = {sigma}, with a search for V: {verdict.status}, {seconds:.1f} s")


if __name__ == "__main__":
    groups = {
        group.__name__: group for group in (ber, bcjr, simulate, chains, growth, startup, coverage, proofs)
    }
    if unknown := set(sys.argv[1:]) - groups.keys():
        raise SystemExit(f"no group {unknown.pop()}; there are {', '.join(groups)}")
    for name in sys.argv[1:] or groups:
        groups[name]()
