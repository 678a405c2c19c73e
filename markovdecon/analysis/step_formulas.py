"""From an error process to the formulas of one step."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import cast

import sympy as sp

from markovdecon.analysis.derivation import PHASE, Cost, Derivation, Style
from markovdecon.analysis.error_process import ErrorProcess
from markovdecon.analysis.formulas import BOUND, Formulas, Table
from markovdecon.analysis.setting import ACTUAL_SIGMA
from markovdecon.errors import AnalysisError
from markovdecon.markov.description.process import Transition
from markovdecon.markov.methods import normal_form
from markovdecon.markov.processes.hybrid_kernel import HybridKernel
from markovdecon.markov.processes.lattice_chains import CountableChain, PhasedChain
from markovdecon.markov.processes.wrapping import process_of
from markovdecon.model.channels import RESIDUAL
from markovdecon.model.sources import level_array, transition_rows
from markovdecon.symbolic.exponentials import LogAddExp
from markovdecon.symbolic.regions import partition

_FRESH_NOISE = sp.Symbol("N", real=True)


def _tidy(formula: sp.Expr) -> sp.Expr:
    """Cases outermost, as long as they stay few."""
    if isinstance(formula, sp.Piecewise):
        return sp.Piecewise(*((_tidy(value), when) for value, when in formula.args), evaluate=False)
    is_short = sum(len(case.args) for case in formula.atoms(sp.Piecewise)) <= 12
    return sp.piecewise_fold(formula) if is_short else formula


def closed_error_function(errors: ErrorProcess, cost: Cost) -> list[list[sp.Expr]]:
    """For each input symbol and each node, the mean cost of a decision in closed form."""
    derivation, setting = errors.derivation, errors.setting
    costs = [[made.cost(cost, setting.actual.levels) for made in row] for row in derivation.decisions[0]]
    if derivation.style.is_closed:
        return costs

    def mean(cost_of_move: sp.Expr, move: Transition) -> sp.Expr:
        regions = [region for region in partition((cost_of_move,), RESIDUAL) if region.values[0] != 0]
        return sp.Add(*(r.values[0] * setting.noise.chance([r], move.shift) for r in regions))

    try:
        return [
            list(map(mean, row, kernel.moves)) for row, kernel in zip(costs, derivation.kernels, strict=True)
        ]
    except AnalysisError as error:
        raise AnalysisError("the probability of a wrong decision has no closed form") from error


def formulas_of(errors: ErrorProcess, wrong: Cost, notes: tuple[str, ...]) -> Formulas:
    """Probabilities as far as they have closed forms, and otherwise the step as a function of the noise."""
    derivation, source = errors.derivation, errors.actual.source
    names, notation, chances = level_array(source).tolist(), derivation.notation, transition_rows(source)[-1]
    formulas = Formulas(notation.symbols, {}, {}, {}, sp.nan, (*notes, *_legend(errors)))
    with suppress(AnalysisError):
        q = [
            notation.written_function(derivation.joined(row)) for row in closed_error_function(errors, wrong)
        ]
        formulas = replace(
            formulas,
            errors=dict(zip(names, map(_tidy, q), strict=True)),
            error=_tidy(sp.Add(*(p * q_u for p, q_u in zip(chances, q, strict=True)))),
            input_probabilities=chances,
        )
    # Beside a real memory, users write the phase as a part of the level.
    formulas = replace(formulas, has_level=notation.space.integer is not None or notation.layers > 1)
    if derivation.style is not Style.CLOSED:
        return replace(formulas, updates=dict(_updates(derivation, names)))
    transitions: Table = {}
    cdf: Table = {}
    for u, description in zip(names, derivation.kernels, strict=True):
        kernel = cast(
            "CountableChain | PhasedChain | HybridKernel", process_of(normal_form(description, notation))
        )
        transitions[u] = {key: _tidy(p) for key, p in kernel.jumps.items()}
        if errors.is_hybrid and len(cdf) == len(transitions) - 1:
            try:
                cdf[u] = {jump: _tidy(f) for jump, f in cast(HybridKernel, kernel).cdf(BOUND).items()}
            except AnalysisError as error:
                cdf, note = {}, f"The next memory's CDF has no closed form: {error}."
                formulas = replace(formulas, notes=(*formulas.notes, note))
    return replace(formulas, transitions=transitions, cdf=cdf)


def _updates(derivation: Derivation, names: list[float]) -> Iterator[tuple[str, sp.Expr]]:
    """The residual, the decision and the next state. A formula that the input changes is given for each."""
    space, by_input = derivation.notation.space, []
    for kernel, decisions in zip(derivation.kernels, derivation.decisions[0], strict=True):
        levels = [[space.integer.symbol + move.jump] if space.integer else [] for move in kernel.moves]
        rows = (
            (
                move.shift + _FRESH_NOISE,
                decision.formula,
                *move.next_phase,
                *move.next_reals,
                *move.next_free,
                *level,
            )
            for move, decision, level in zip(kernel.moves, decisions, levels, strict=True)
        )
        by_input.append([derivation.joined(column) for column in zip(*rows, strict=True)])
    titles = ["r", "decision", *(f"{symbol}'" for symbol in space.symbols)]
    for title, formulas in zip(titles, zip(*by_input, strict=True), strict=True):
        if len(set(formulas)) == 1:
            yield title, formulas[0]
        else:
            yield from ((f"{title}({u})", formula) for u, formula in zip(names, formulas, strict=True))


def _legend(errors: ErrorProcess) -> Iterator[str]:
    """What the symbols and the phases stand for."""
    derivation, setting = errors.derivation, errors.setting
    if derivation.style is not Style.CLOSED:
        yield (
            "r is the residual and N a fresh draw of the noise. A prime marks a next value. The input is in "
            "brackets where it matters."
        )
    if any(sp.Tuple(*move.formulas).has(LogAddExp) for move in derivation.kernels[0].moves):
        yield "LogAddExp(a, b) is log(exp(a) + exp(b))."
    for step in dict.fromkeys(step for _, step in derivation.steps):
        *others, last = (name for name, own in derivation.steps if own == step)
        yield f"{', '.join([*others[:3], *['...'] * (len(others) > 3), last])}: counted in steps of {step}."
    if setting.correlation:
        yield "n is the noise in the sample before. The fresh draw has the deviation σ√(1 − ρ²)."
    if ACTUAL_SIGMA in setting.values:
        yield f"sigma is the deviation that the decoder was built for, and {ACTUAL_SIGMA} is the noise's."
    if len(derivation.labels) == 1:
        return
    parts = ["the encoder's state error", *["the rule's finite memory"] * bool(setting.rule.finite)]
    parts += ["the inputs still to be decided"] * bool(derivation.labels[0].inputs)
    is_named = PHASE in derivation.notation.symbols
    names = [phase[0] for phase in derivation.notation.phases]
    meanings = ", ".join(f"{k}: {label.shown()}" for k, label in zip(names, derivation.labels, strict=True))
    if not is_named:
        count = f"{len(names)} times the count's error, plus " * bool(derivation.notation.space.integer)
        yield f"Here d is {count}the phase."
    yield f"The phase{' m' * is_named} stands for {', and '.join(parts)}: {meanings}."
