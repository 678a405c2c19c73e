"""Equations as text for a terminal, and as LaTeX for a page."""

import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby

import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.printer import Printer
from sympy.printing.str import StrPrinter

WIDTH = 79
# In these many characters of text, a formula or a sentence fits beside a left-hand side on a page.
_PAGE_FORMULA, _PAGE_SENTENCE = 74, 54
_PLAIN_NAME = re.compile(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*'*")
_LATEX_TEXT = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
}
_LATEX_NAMES = {
    **{name: name for name in ("P_u", "F_u", "q_u")},
    **{"beta": r"\beta", "sigma": r"\sigma", "sigma_actual": r"\sigma_{actual}"},
    **{"σ": r"\sigma", "ρ": r"\rho", "√": r"\surd", "²": "^2", "−": "-"},
}

# Values under conditions, of which the first that holds applies.
Cases = tuple[tuple[sp.Basic, sp.Basic], ...]


@dataclass(frozen=True)
class Equation:
    name: sp.Basic
    cases: Cases


@dataclass(frozen=True)
class Section:
    """Equations that hold where the ``condition`` does. In the ``remark``, $…$ is a name like F_u."""

    condition: sp.Basic
    equations: tuple[Equation, ...]
    remark: str = ""


class _PositiveFirst(Printer):
    def _as_ordered_terms(self, formula: sp.Expr, order: str | None = None) -> list[sp.Expr]:
        terms = super()._as_ordered_terms(formula, order)
        first = next((term for term in terms if not term.could_extract_minus_sign()), terms[0])
        return sorted(terms, key=lambda term: term != first)


class _Text(_PositiveFirst, StrPrinter):
    def _print_Relational(self, relation: sp.Rel) -> str:
        sign = {"==": "="}.get(relation.rel_op, relation.rel_op)
        return f"{self._print(relation.lhs)} {sign} {self._print(relation.rhs)}"

    def _print_And(self, condition: sp.And) -> str:
        return self.stringify(sp.ordered(condition.args), " and ", PRECEDENCE["Or"])

    def _print_Or(self, condition: sp.Or) -> str:
        return self.stringify(sp.ordered(condition.args), " or ", PRECEDENCE["And"])


class _Latex(_PositiveFirst, LatexPrinter):
    """Keeps each formula one line high, so that many fit a page."""

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        if _PLAIN_NAME.fullmatch(symbol.name):
            return str(super()._print_Symbol(symbol, style))
        return r"\text{" + _escaped(symbol.name) + "}"

    def _print_Rational(self, number: sp.Rational) -> str:
        if number.is_Integer:
            return str(number)
        return f"{'-' if number < 0 else ''}\\tfrac{{{abs(number.p)}}}{{{number.q}}}"

    def _print_Mul(self, product: sp.Mul) -> str:
        coefficient, rest = product.as_coeff_Mul()
        divisors = [f for f in sp.Mul.make_args(rest) if f.is_Pow and f.exp.is_Number and f.exp < 0]
        numerator, denominator = rest / sp.Mul(*divisors), 1 / sp.Mul(*divisors)
        if denominator == 1:
            factors = [self.parenthesize(f, PRECEDENCE["Mul"], True) for f in rest.as_ordered_factors()]
            sign = {1: "", -1: "-"}.get(coefficient, self._print(coefficient))
            return " ".join([sign, *factors]).strip()
        above, below = coefficient.as_numer_denom()
        top = self.parenthesize(_times(abs(above), numerator), PRECEDENCE["Add"])
        bottom = self.parenthesize(_times(below, denominator), PRECEDENCE["Mul"])
        return f"{'-' if above < 0 else ''}{top}/{bottom}"

    def _print_Pow(self, power: sp.Pow) -> str:
        if power.exp.is_Number and power.exp < 0:
            return f"1/{self.parenthesize(power.base**-power.exp, PRECEDENCE['Mul'])}"
        return str(super()._print_Pow(power))

    def _print_Tuple(self, parts: sp.Tuple) -> str:
        return f"({', '.join(map(self._print, parts))})"


def _escaped(text: str) -> str:
    return "".join(_LATEX_TEXT.get(letter, letter) for letter in text)


def _times(number: sp.Expr, rest: sp.Expr) -> sp.Expr:
    return number * rest if number == 1 or not rest.is_Add else sp.Mul(number, rest, evaluate=False)


def text_of(formula: sp.Basic) -> str:
    return str(_Text().doprint(formula))


def _latex_of(formula: sp.Basic) -> str:
    return re.sub(r"\\left(?=\()|\\right(?=\))", "", _Latex().doprint(formula))


def _heading(section: Section, shown: Callable[[sp.Basic], str], words: str) -> str:
    """The section's condition and remark, with each run of words put in the format ``words``."""
    sentence = section.remark
    if section.condition != sp.true:
        sentence = f"For ${shown(section.condition)}$: {sentence}".rstrip()
    pieces = enumerate(sentence.split("$"))
    return "".join(piece if place % 2 or not piece else words.format(piece) for place, piece in pieces)


def as_text(sections: Sequence[Section]) -> str:
    blocks = []
    for section in sections:
        heading = _heading(section, text_of, "{}")
        lines = [line for equation in section.equations for line in _text_lines(equation)]
        blocks.append("\n".join(textwrap.wrap(heading, WIDTH) + lines))
    return "\n\n".join(block for block in blocks if block)


def _text_lines(equation: Equation) -> list[str]:
    name = f"  {text_of(equation.name)} ="
    if len(equation.cases) == 1 and equation.cases[0][1] == sp.true:
        value = text_of(equation.cases[0][0])
        return [f"{name} {value}"] if len(name) + len(value) < WIDTH else [name, *_wrapped(value)]
    lines = [name]
    for value, condition in equation.cases:
        when = "otherwise" if condition == sp.true else f"if {text_of(condition)}"
        together = _wrapped(f"{text_of(value)}   {when}")
        lines += together if len(together) == 1 else _wrapped(text_of(value)) + _wrapped(f"    {when}")
    return lines


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, WIDTH, initial_indent=" " * 6, subsequent_indent=" " * 10)


def _latex_words(line: str) -> str:
    """A line of plain words, in which only a few names and signs are mathematics."""
    runs = groupby(re.findall(r"[A-Za-z_]+|.", line), key=_LATEX_NAMES.__contains__)
    shown = (
        f"${' '.join(_LATEX_NAMES[name] for name in run)}$" if are_names else _escaped("".join(run))
        for are_names, run in runs
    )
    return r"\text{" + "".join(shown) + "}"


def as_latex(sections: Sequence[Section], legend: Sequence[str] = ()) -> str:
    """An ``aligned`` environment, with the sentences of the ``legend`` and then a row for each case."""

    def across(heading: str) -> str:
        # It starts at the left edge of the widest name, and takes no room in either column.
        return rf"\rlap{{${heading}$}}\hphantom{{{_widest_name(sections)}}} &"

    rows = [across(_latex_words(line)) for line in textwrap.wrap(" ".join(legend), WIDTH)]
    for section in sections:
        if heading := _heading(section, _latex_of, r"\text{{{}}}"):
            rows.append(across(heading))
        for equation in section.equations:
            rows += _latex_rows(equation)
    return "\\begin{aligned}\n" + " \\\\[-3pt]\n".join(rows) + "\n\\end{aligned}"


def _widest_name(sections: Sequence[Section]) -> str:
    names = [equation.name for section in sections for equation in section.equations]
    return _latex_of(max(names, key=lambda name: len(text_of(name))))


def _latex_rows(equation: Equation) -> list[str]:
    rows: list[str] = []
    for value, condition in equation.cases:
        first, *others = _latex_terms(value)
        rows.append(f"{'' if rows else _latex_of(equation.name)} &= {first}")
        rows += [rf"&\qquad {terms}" for terms in others]
        if condition != sp.true:
            is_long = len(text_of(value)) + len(text_of(condition)) > _PAGE_SENTENCE
            rows += [r"&\quad"] * is_long
            rows[-1] += rf" \quad\text{{if }} {_latex_of(condition)}"
        elif len(equation.cases) > 1:
            rows[-1] += r" \quad\text{otherwise}"
    return rows


def _latex_terms(value: sp.Basic) -> list[str]:
    """A formula in as many rows as its terms need."""
    if not isinstance(value, sp.Add) or len(text_of(value)) <= _PAGE_FORMULA:
        return [_latex_of(value)]
    groups: list[sp.Expr] = [sp.S.Zero]
    for term in value.as_ordered_terms():
        if groups[-1] != 0 and len(text_of(groups[-1] + term)) > _PAGE_SENTENCE:
            groups.append(sp.S.Zero)
        groups[-1] += term
    first, *others = map(_latex_of, groups)
    return [first, *("{}" + row if row.startswith("-") else "{}+ " + row for row in others)]
