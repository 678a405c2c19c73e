"""The same formulas with reals in place of all whole coordinates but the first.

The process lives on a closed subset of those states. So what is proved of every state of the larger process
holds for it, while a refutation may rest on states that it does not have.
"""

from collections.abc import Callable
from dataclasses import is_dataclass, replace

import sympy as sp

from markovdecon.checks.families.maps import MapProvers
from markovdecon.checks.provers import GivenFunction
from markovdecon.checks.verdict import Verdict
from markovdecon.markov.description.arranging import arranged
from markovdecon.markov.description.space import IntegerCoordinate, RealCoordinate
from markovdecon.markov.description.tuple_notation import TupleNotation
from markovdecon.markov.explicit.discrete_form import DiscreteForm
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.stepping.form import MapForm, SampledForm
from markovdecon.symbolic.time_limits import remembered


@remembered(16)
def relaxed_form(form: DiscreteForm | SampledForm) -> MapForm | None:
    """None unless that is a map with one noise and no random counts."""
    space, notation, description = form.space, form.notation, form.as_map
    if not isinstance(notation, TupleNotation) or any(move.drawn_symbols for move in description.moves):
        return None
    wholes = (
        x
        for symbol in notation.order
        for x in space.free
        if x.symbol == symbol and isinstance(x, IntegerCoordinate)
    )
    further = list(wholes)[0 if space.integer else 1 :]
    if not further and not space.real:
        return None
    renamed = {x.symbol: sp.Symbol(x.symbol.name, real=True) for x in further}
    reals = (RealCoordinate(renamed[x.symbol], *x.ends) for x in further)
    wider = replace(space, real=(*space.real, *reals), free=tuple(x for x in space.free if x not in further))
    moves = []
    for move in (move.rewritten(lambda formula: formula.xreplace(renamed)) for move in description.moves):
        after = move.next_state(space)
        next_reals = (*move.next_reals, *(after[x.symbol] for x in further))
        moves.append(
            replace(move, next_reals=next_reals, next_free=tuple(after[x.symbol] for x in wider.free))
        )
    relaxed = arranged(replace(description, space=wider, moves=tuple(moves), readings=()))
    written = TupleNotation.of(wider, (renamed.get(x, x) for x in notation.order), notation.phases)
    return None if relaxed.space.free else MapForm(relaxed, written.on(relaxed.space))


def _renamed(formula: sp.Basic, form: DescribedForm) -> sp.Basic:
    named = {x.name: x for x in form.space.symbols}
    return formula.xreplace({x: named[x.name] for x in formula.free_symbols if x.name in named})


def proved_on_reals(
    form: DiscreteForm | SampledForm,
    prove: Callable[[MapProvers[MapForm], GivenFunction | None], Verdict],
    function: GivenFunction | None = None,
) -> Verdict | None:
    """The verdict about the relaxed process, in the form's own symbols, if it is a proof."""
    if (wider := relaxed_form(form)) is None:
        return None
    verdict = prove(
        MapProvers(wider), function and function._replace(formula=_renamed(function.formula, wider))
    )
    if not verdict or not is_dataclass(certificate := verdict.certificate):
        return verdict or None
    changes = {name: _renamed(x, form) for name, x in vars(certificate).items() if isinstance(x, sp.Basic)}
    if hasattr(certificate, "start"):
        changes |= {
            "symbols": form.notation.symbols,
            "start": form.notation.written_state(form.notation.state(None)),
        }
    return replace(verdict, certificate=replace(certificate, **changes))  # type: ignore[type-var]
