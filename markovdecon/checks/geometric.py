"""Geometric ergodicity, with an explicit constant and rate."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from markovdecon.checks.aperiodicity import aperiodicity
from markovdecon.checks.checking import Over, checked
from markovdecon.checks.drift import drift_condition
from markovdecon.checks.irreducibility import accessibility
from markovdecon.checks.rates import finite, lattice, measuring, one_real
from markovdecon.checks.rates.birth_death import Line
from markovdecon.checks.rates.certificate import Decay, GeometricCertificate
from markovdecon.checks.rates.refuting import Refutation, slow_tail, without_density
from markovdecon.checks.reals.cases import cased_map
from markovdecon.checks.reals.direct import DirectSteps
from markovdecon.checks.transience import transience
from markovdecon.checks.variants import unknowns_of
from markovdecon.checks.verdict import Verdict, rigorously
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.description.space import State
from markovdecon.markov.description.tuple_notation import inside
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.lattice.levels_alone import levels_alone
from markovdecon.markov.line import as_line
from markovdecon.markov.methods import Form
from markovdecon.markov.processes.base import MarkovProcess
from markovdecon.markov.spans import PROOF_BITS
from markovdecon.markov.stepping.coordinates import LEVEL
from markovdecon.symbolic.arrays import array_function
from markovdecon.symbolic.time_limits import remembered

CLAIM = "geometrically ergodic"
_WIDEST_VISITS = 400


class _Found(NamedTuple):
    """A bound, a model to try it on, and a numerical rate if one is known better than the model shows it."""

    decay: Decay
    model: measuring.Model | None
    numerical_rate: float | None = None


def check_geometric(process: MarkovProcess, *, over: Over = None) -> Verdict:
    """Whether ‖Pⁿ(x, ·) - π‖ ≤ constant · V(x) · rateⁿ in total variation, from every state, with rate < 1.

    The certificate has ``rate``, ``constant`` and V as ``function``, and ``numerical_rate`` estimates the
    true rate. Its ``steps(tolerance)`` says when the bound is below a tolerance. With ``over``, one
    certificate serves all values of the parameters.

    >>> from markovdecon import CountableChain
    >>> d = sp.Symbol("d", integer=True)
    >>> queue = CountableChain(d, {+1: 0.25, -1: sp.Piecewise((0.5, d > 0), (0, True))}, lower=0)
    >>> bound = check_geometric(queue).certificate
    >>> round(bound.rate, 3), round(bound.numerical_rate, 3)
    (0.959, 0.957)
    """
    verdict = checked(CLAIM, process, geometric_ergodicity, over)
    if not verdict or verdict.certificate is not None:
        return verdict
    parts = [premise.certificate for premise in verdict.premises]
    rate, constant = max(part.rate for part in parts), max(part.constant for part in parts)
    function = sp.Max(*dict.fromkeys(part.function for part in parts), evaluate=False)
    whole = replace(parts[0], rate=rate, constant=constant, function=function, numerical_rate=None)
    return replace(verdict, reason=f"{verdict.reason} The rate is at most {_shown(rate)}.", certificate=whole)


@remembered(16)
def geometric_ergodicity(kernel: Form) -> Verdict:
    if not isinstance(kernel, FiniteForm):
        return rigorously(CLAIM, kernel, lambda: _described(kernel))
    if kernel.parameters:
        names = ", ".join(sorted(map(str, kernel.parameters)))
        reason = f"A rate needs a number for {names}: substitute one with subs, or give a range with over=."
        return Verdict(CLAIM, "undecided", reason)
    with working_precision(PROOF_BITS):
        refuted = _refuted_by_premise(accessibility(kernel), aperiodicity(kernel))
        return _finite(kernel) if refuted is None else refuted


def _finite(chain: FiniteForm) -> Verdict:
    low, high = finite.entry_bounds(chain)
    line = finite.as_path(low, high)
    if (decay := finite.finite_decay(low, line)) is None:
        reason = "There is a rate, as the chain is finite and aperiodic, but it mixes too slowly to find one."
        return Verdict(CLAIM, "undecided", reason)
    if abs(high - low).max() > 1e-9:
        return _proved(chain, _Found(decay, None))
    model = measuring.Model((low + high) / 2, np.zeros(chain.size))
    return _proved(chain, _Found(decay, model, line and 1 - measuring.birth_death_gap(line)))


def _described(kernel: DescribedForm) -> Verdict:
    chain = levels_alone(kernel) if isinstance(kernel, HybridForm) else kernel
    if refuted := isinstance(chain, LatticeForm) and slow_tail(chain):
        return _refuted(refuted)
    if not isinstance(kernel, LatticeForm) and (refuted := without_density(cased_map(kernel))):
        return _refuted(refuted)
    tries = _on_lattice(kernel) if isinstance(kernel, LatticeForm) else _with_one_real(kernel)
    if found := next(tries, None):
        return _proved(kernel, found)
    # The later tries take longer, so a refutation is looked for first.
    failed = _refuted_by_premise(aperiodicity(kernel), accessibility(kernel), drift_condition(kernel))
    if failed is not None:
        return failed
    if as_line(kernel) and (leaves := transience(kernel)):
        reason = "The process is transient, so it has no invariant law."
        return Verdict(CLAIM, "refuted", reason, witness=leaves.certificate, premises=(leaves,))
    if found := next(filter(None, tries), None):
        return _proved(kernel, found)
    reason = "No geometric drift and overlap were found that give a rate, and no slow tail was shown."
    if len(kernel.space.real) > 1:
        reason = "Rates are proved for one real coordinate at most."
    return Verdict(CLAIM, "undecided", reason)


def _on_lattice(chain: LatticeForm) -> Iterator[_Found | None]:
    if lattice.is_birth_death(chain):
        sharp = lattice.birth_death_on_levels(chain)
        yield sharp and _with_line_model(chain, *sharp)
    else:
        yield None
    if windowed := lattice.windowed_decay(chain):
        decay, window = windowed
        yield _Found(
            decay, None if chain.has_unknowns else measuring.lattice_model(chain, window, decay.function)
        )


def _with_line_model(chain: LatticeForm, decay: Decay, line: Line) -> _Found:
    if chain.has_unknowns:
        return _Found(decay, None)
    levels = line.first + np.arange(len(line.stay))
    exponent = decay.function.args[0] if decay.function != 1 else sp.S.Zero
    model = measuring.line_model(line, array_function(exponent, (chain.level,))(levels))
    return _Found(decay, model, 1 - measuring.birth_death_gap(lattice.numerical_line(chain, line)))


def _with_one_real(kernel: DescribedForm) -> Iterator[_Found | None]:
    if len(kernel.space.real) != 1:
        return
    cased, direct = cased_map(kernel), DirectSteps(kernel)
    sharp = one_real.autoregressive_decay(cased)
    visits = direct.visits(int(min(8 / sharp.gap, 2000)) if sharp else 200)
    if np.isnan(visits).any() or np.ptp(visits[:, LEVEL]) > _WIDEST_VISITS:
        return
    for decay in [sharp] if sharp else one_real.cell_decays(cased, kernel.level, visits):
        yield decay and _Found(decay, measuring.grid_model(direct, visits, decay.function))


def _proved(kernel: Form, found: _Found) -> Verdict:
    decay, model, numerical = found
    if model and numerical is None:
        numerical = measuring.second_eigenvalue(model)
    if model and measuring.contradicts(model, decay):
        return Verdict(CLAIM, "undecided", "A certificate was found, but it fails on powers of the matrix.")
    certificate = replace(GeometricCertificate.rounded(decay), numerical_rate=numerical)
    if isinstance(kernel, DescribedForm):
        notation = kernel.notation
        certificate = replace(
            certificate,
            function=notation.written_function(decay.function),
            symbols=notation.symbols,
            start=notation.written_state(
                State(kernel.phases[0], tuple(map(inside, kernel.space.real)), kernel.levels.centre)
            ),
            numerical_rate=None if unknowns_of(kernel) else numerical,
        )
    function, constant = f"V = {certificate.function}", sp.Float(certificate.constant, 3)
    reason = (
        f"‖Pⁿ(x, ·) - π‖ ≤ {constant:g}·V(x)·ρⁿ, with ρ = {_shown(certificate.rate)} "
        f"and {function if len(function) < 70 else 'the V of the certificate'}, by {decay.method}."
    )
    if certificate.numerical_rate is not None:
        reason += f" Numerically, the rate is {_shown(certificate.numerical_rate)}."
    return Verdict(CLAIM, "proved", reason, certificate)


def _shown(rate: float | sp.Expr) -> str:
    if rate == 1:
        return "too near 1 for floats"
    return f"{float(rate):.6g}" if rate < 0.999 else f"1 - {float(1 - rate):.4g}"


def _refuted(found: Refutation) -> Verdict:
    return Verdict(CLAIM, "refuted", found.reason, witness=found.witness)


def _refuted_by_premise(*premises: Verdict) -> Verdict | None:
    for premise in premises:
        if premise.status == "refuted":
            reason = f"A rate needs '{premise.claim}', which fails. {premise.reason}"
            return Verdict(CLAIM, "refuted", reason, witness=premise.witness, premises=(premise,))
    return None
