"""The same work, done by other libraries or by the paper's own method."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import erfc


def papers_two_states_ber(sigma, cells=400, levels=14):
    """Uniform cells in α, a dense matrix from the printed kernel, iterated until it stands still."""
    edges = np.linspace(0, 1, cells + 1)
    alpha = ((edges[1:] + edges[:-1]) / 2)[:, None]
    c = np.sqrt(np.exp(1 / sigma**2) / (alpha * (1 - alpha)))

    def above(x):
        return erfc(x / (sigma * np.sqrt(2))) / 2

    def masses(x, y, z):
        with np.errstate(divide="ignore"):
            return np.diff(above(sigma**2 * np.log(x * (1 - z) / z) + y + 0.5)) / 2

    matrix, errors = np.zeros((levels, cells, levels, cells)), []
    a, b = (1 - alpha) * np.exp(-1 / sigma**2), 2 * alpha - 1
    threshold = sigma**2 * np.log((np.sqrt(b * b + 4 * a * alpha) - b) / (2 * a))
    for row, d in enumerate(range(-levels // 2, levels // 2)):
        for jump in (0, -1):
            matrix[row, :, max(row + jump, 0)] += masses(alpha, d + jump, np.maximum(edges, 1 / (1 + c)))
            matrix[row, :, min(row + jump + 1, levels - 1)] += masses(
                1 / (1 - alpha), d + jump + 1, np.minimum(edges, c / (1 + c))
            )
        errors.append((above(threshold + d + 0.5) + 1 - above(threshold + d - 0.5)) / 2)
    matrix, law = matrix.reshape(levels * cells, -1), np.full(levels * cells, 1 / (levels * cells))
    while np.abs((after := law @ matrix) - law).sum() > 1e-14:
        law = after / after.sum()
    return law @ np.ravel(errors)


def _hmm(start, transitions, emissions):
    from hmmlearn.base import BaseHMM

    class Given(BaseHMM):
        def _compute_likelihood(self, samples):
            return emissions(samples)

        def _check(self):
            pass

    model = Given(len(start), implementation="scaling")
    model.startprob_, model.transmat_ = start, transitions
    return model


def hmmlearn_integrator(samples, sigma, states):
    """Bit posteriors from a cyclic chain of that many states; with K + 1 states it never wraps."""
    transitions = (np.eye(states) + np.roll(np.eye(states), 1, axis=1)) / 2
    period = states if states <= len(samples) else 10 * states

    def emissions(y):
        gaps = y - np.arange(states)
        gaps -= period * np.round(gaps / period)
        return np.exp(gaps * gaps * (-0.5 / sigma**2))

    laws = _hmm(transitions[0], transitions, emissions).predict_proba(samples[:, None])
    offsets = np.arange(states) - samples[:, None]
    counts = samples + (laws * (offsets - period * np.round(offsets / period))).sum(axis=1)
    return np.diff(counts, prepend=0)


def hmmlearn_fir(samples, sigma, taps):
    size = 2 ** len(taps)
    bits = (np.arange(size)[:, None] >> np.arange(len(taps))) & 1
    transitions = np.zeros((size, size))
    for bit in (0, 1):
        transitions[np.arange(size), (2 * np.arange(size) + bit) % size] = 0.5
    model = _hmm(transitions[0], transitions, lambda y: np.exp((y - bits @ taps) ** 2 * (-0.5 / sigma**2)))
    return model.predict_proba(samples[:, None]) @ bits[:, 0]


def komm_integrator(samples, sigma, states=12):
    import komm

    after = (np.arange(states)[:, None] + [0, 1]) % states
    machine = komm.MealyMachine(after, after)

    def metric(output, sample):
        return -(((sample - output + states / 2) % states - states / 2) ** 2) / (2 * sigma**2)

    return machine.forward_backward(samples, metric, initial_state_distribution=np.eye(states)[0])[:, 1]


def sparse_lu_law(matrix):
    """Pinned at state 0, which must be a likely one for the tails to be right."""
    system = sparse.csc_array((sparse.eye_array(matrix.shape[0]) - matrix).T)
    law = np.r_[1, spsolve(system[1:, 1:], -system[1:, [0]].toarray().ravel())]
    return law / law.sum()


def storm_tandem(side, rates, folder):
    """A function that explores a tandem queue with two buffers of so many places, and one that solves it."""
    import stormpy

    top, path = side - 1, folder / f"tandem{side}.pm"
    arrival, first, second = (f"{rate}/{sum(rates)}" for rate in rates)
    serves = f"(i > 0 & j < {top})"
    path.write_text(
        f"dtmc\nmodule tandem\n i : [0..{top}] init 0;\n j : [0..{top}] init 0;\n"
        f" [] true -> {arrival} : (i' = min(i + 1, {top})) + {second} : (j' = max(j - 1, 0))"
        f" + {first} : (i' = {serves} ? i - 1 : i) & (j' = {serves} ? j + 1 : j);\n"
        'endmodule\nrewards "first" true : i; endrewards\n'
    )
    program = stormpy.parse_prism_program(str(path))
    questions = stormpy.parse_properties('R{"first"}=? [LRA]', program)

    def solve(model):
        return stormpy.model_checking(model, questions[0]).get_value(model.initial_states[0])

    return lambda: stormpy.build_model(program, questions), solve
