"""The derived formulas, to read, to typeset and to compute with."""

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import sympy as sp

from markovdecon.model.channels import SIGMA
from markovdecon.symbolic.abbreviations import Abbreviations
from markovdecon.symbolic.display import WIDTH, Equation, Section, as_latex, as_text

BOUND = sp.Symbol("beta", real=True)
# By input symbol, and then by a jump of the level or by a phase, the next phase and a jump.
Table: TypeAlias = dict[Any, dict[Any, sp.Expr]]
# A symbol, and the set to which it is confined.
Restriction = tuple[sp.Symbol, sp.Set]


@dataclass(frozen=True, eq=False)
class Formulas:
    """sympy expressions in the ``state``'s symbols and in σ. Each table is indexed by the input symbol first.

    ``transitions[u][j]`` is the probability that d jumps by j; with phases, j is (m, next m, jump).
    ``cdf[u][j]`` is that of the jump together with a new memory of at most ``bound``; it is empty
    without an interval. ``errors[u]`` is the probability of a wrong decision, and ``error`` its mean, q.
    Where these have no closed form, ``updates`` gives the step itself.
    Unless it ``has_level``, d is always 0, and is not shown.

    Printing and ``latex`` show the same functions, with the thresholds named and the edge cases apart.
    """

    state: tuple[sp.Symbol, ...]
    transitions: Table
    cdf: Table
    errors: dict[float, sp.Expr]
    error: sp.Expr
    notes: tuple[str, ...]
    bound: sp.Symbol = BOUND
    sigma: sp.Symbol = SIGMA
    updates: Mapping[str, sp.Expr] = field(default_factory=dict)
    has_level: bool = True
    # Those of the input symbols, in the order of ``errors``.
    input_probabilities: tuple[sp.Expr, ...] = ()

    def __str__(self) -> str:
        legend = "\n".join(textwrap.fill(line, WIDTH) for line in self._legend())
        return f"{legend}\n\n{as_text(self._sections)}".strip()

    __repr__ = __str__

    def latex(self) -> str:
        """The formulas as an ``aligned`` environment, for use in mathematics mode."""
        return as_latex(self._sections, self._legend())

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    def to_dict(self) -> dict[str, object]:
        """Each formula in full, as text under its left-hand side."""
        named = self._updates() | self._steps() | self._joint_steps() | self._errors() | self._mean_error()
        return {
            "formulas": {str(name): str(formula) for name, formula in named.items()},
            "notes": self._legend(),
        }

    def _legend(self) -> list[str]:
        meanings = [
            *["P_u: probability of a step, given the input u."] * bool(self.transitions),
            *["F_u: the same, with the next memory at most beta."] * bool(self.cdf),
            *["q_u: probability of a wrong decision. q: its mean."] * bool(self.errors),
        ]
        return [" ".join(meanings)] * bool(meanings) + list(self.notes)

    @property
    def _shown_state(self) -> tuple[sp.Symbol, ...]:
        """The tables are written for a level even where there is none, and it is always 0."""
        return self.state[:-1] if self.transitions and not self.has_level else self.state

    def _updates(self) -> dict[sp.Basic, sp.Expr]:
        return {sp.Symbol(name): formula for name, formula in self.updates.items()}

    def _steps(self) -> dict[sp.Basic, sp.Expr]:
        named = {}
        for u, table in self.transitions.items():
            for key, formula in table.items():
                if isinstance(key, tuple):
                    places = self._point(key[0], jump=0), self._point(key[1], jump=key[2])
                else:
                    places = _whole(self._shown_state), *[self._point(jump=key)] * self.has_level
                named[sp.Function(f"P_{u}")(*places)] = formula
        return named

    def _joint_steps(self) -> dict[sp.Basic, sp.Expr]:
        return {
            sp.Function(f"F_{u}")(_whole(self._shown_state), self._point(self.bound, jump=jump)): formula
            for u, table in self.cdf.items()
            for jump, formula in table.items()
        }

    def _errors(self) -> dict[sp.Basic, sp.Expr]:
        return {sp.Function(f"q_{u}")(*self._shown_state): formula for u, formula in self.errors.items()}

    def _mean_error(self) -> dict[sp.Basic, sp.Expr]:
        return {sp.Function("q")(*self._shown_state): self.error} if self.errors else {}

    def _point(self, *others: object, jump: int) -> sp.Basic:
        return _whole((*others, self.state[-1] + jump) if self.has_level else others)

    @cached_property
    def _sections(self) -> list[Section]:
        """The definitions, the formulas inside the memory's interval, and then the edge cases."""
        joint = self._joint_steps()
        named = self._updates() | self._steps() | joint | self._errors() | self._short_mean_error()
        everything = sp.Tuple(*named.values())
        short = Abbreviations(self.state[-1:], {symbol.name for symbol in everything.free_symbols})
        edges = _edges(everything) if self.cdf else []
        bounds = _range_of(self.bound, sp.Tuple(*joint.values()))

        def equations(formulas: Mapping[sp.Basic, sp.Expr], *where: Restriction) -> list[Equation]:
            return [Equation(name, short.shortened(_within(f, where))) for name, f in formulas.items()]

        sections = []
        inside = [(edge.lhs, sp.Reals - sp.FiniteSet(edge.rhs)) for edge in edges]
        main = equations(named, (self.bound, bounds), *inside)
        for edge in edges:
            changed = {name: formula for name, formula in named.items() if formula.has(edge)}
            found = equations(changed, (self.bound, bounds), (edge.lhs, sp.FiniteSet(edge.rhs)))
            sections.append(_without_zeros(edge, found, [n for n in named if n not in changed]))
        if bounds.inf.is_finite:
            found = equations(joint, (self.bound, sp.Interval(-sp.oo, bounds.inf)))
            sections.append(_without_zeros(self.bound <= bounds.inf, found, []))
        if bounds.sup.is_finite:
            sections.append(Section(self.bound >= bounds.sup, (), "$F_u = P_u$"))
        tails = "$Q$ is the upper tail of the standard normal law." * everything.has(sp.erfc, sp.erf)
        return [
            Section(sp.true, tuple(short.definitions), tails),
            Section(sp.true, tuple(main), "Except in the cases that follow:" * bool(sections)),
            *sections,
        ]

    def _short_mean_error(self) -> dict[sp.Basic, sp.Expr]:
        if not self.input_probabilities:
            return self._mean_error()
        weighted = [p * q for p, q in zip(self.input_probabilities, self._errors(), strict=False)]
        return dict.fromkeys(self._mean_error(), sp.Add(*weighted))


def _without_zeros(condition: sp.Basic, equations: list[Equation], unchanged: list[sp.Basic]) -> Section:
    """An edge case. If all the functions of one letter change, a remark stands for those that are 0."""

    def letter(name: sp.Basic) -> str:
        return str(name).partition("_")[0]

    zeros = [
        e for e in equations if e.cases == ((0, sp.true),) and letter(e.name) not in map(letter, unchanged)
    ]
    kept = tuple(equation for equation in equations if equation not in zeros)
    names = " and ".join(dict.fromkeys(f"${letter(equation.name)}_u$" for equation in zeros))
    return Section(condition, kept, names and f"each {names} is 0{', except' * bool(kept)}")


def _whole(parts: tuple[object, ...]) -> sp.Basic:
    return sp.S(parts[0]) if len(parts) == 1 else sp.Tuple(*parts)


def _comparisons(formula: sp.Basic) -> Iterator[sp.Rel]:
    """The comparisons of a symbol with a number."""
    return (atom for atom in formula.atoms(sp.Rel) if atom.lhs.is_Symbol and atom.rhs.is_number)


def _edges(formulas: sp.Basic) -> list[sp.Eq]:
    """The single values of a real coordinate that have formulas of their own."""
    found = {atom for atom in _comparisons(formulas) if isinstance(atom, sp.Eq) and not atom.lhs.is_integer}
    return sorted(found, key=sp.default_sort_key)


def _range_of(bound: sp.Symbol, formulas: sp.Basic) -> sp.Interval:
    """The open interval beyond which a CDF's formulas tell no values of its argument apart."""
    compared = [atom for atom in _comparisons(formulas) if atom.lhs == bound]
    cuts = sorted({atom.rhs for atom in compared})
    has_bottom, has_top = (
        bool(cuts) and (bound <= cuts[0]) in compared,
        bool(cuts) and (bound < cuts[-1]) in compared,
    )
    return sp.Interval.open(cuts[0] if has_bottom else -sp.oo, cuts[-1] if has_top else sp.oo)


def _within(formula: sp.Expr, where: tuple[Restriction, ...]) -> sp.Expr:
    """The formula, without the cases that do not arise while each symbol is in its set."""
    for symbol, values in where:
        settled = {}
        for atom in _comparisons(formula):
            if atom.lhs == symbol:
                holds = atom.as_set()
                if sp.Intersection(values, holds).is_empty:
                    settled[atom] = sp.false
                elif sp.Complement(values, holds).is_empty:
                    settled[atom] = sp.true
        formula = formula.xreplace(settled)
        if isinstance(values, sp.FiniteSet):
            formula = formula.subs(symbol, *values)
    return formula
