"""The one place that knows which family of provers takes which form."""

from typing import Any

from markovdecon.checks.families.bounded import BoundedLatticeProvers
from markovdecon.checks.families.finite import FiniteProvers
from markovdecon.checks.families.hybrid import HybridProvers
from markovdecon.checks.families.lattice import LatticeProvers
from markovdecon.checks.families.line import LineProvers
from markovdecon.checks.families.maps import MapProvers
from markovdecon.checks.families.networks import DiscreteProvers, SampledProvers
from markovdecon.checks.provers import Provers
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.explicit.discrete_form import DiscreteForm
from markovdecon.markov.explicit.form import FiniteForm
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.line import as_line
from markovdecon.markov.methods import Form
from markovdecon.markov.stepping.form import MapForm, SampledForm

_FAMILIES: dict[type, type[Provers[Any]]] = {
    FiniteForm: FiniteProvers,
    LatticeForm: LatticeProvers,
    HybridForm: HybridProvers,
    MapForm: MapProvers,
    DiscreteForm: DiscreteProvers,
    SampledForm: SampledProvers,
}


def provers_for(form: Form) -> Provers[Any]:
    """Two special cases have more proofs: one unbounded real alone, and a lattice that is finite."""
    if as_line(form):
        return LineProvers(form)  # type: ignore[arg-type]
    if isinstance(form, LatticeForm) and not form.levels.sides:
        return BoundedLatticeProvers(form)
    return _FAMILIES[type(form)](form)
