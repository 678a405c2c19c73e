"""Digests of formulas and of code, which do not change with the way they were written down."""

import dis
import inspect
from collections.abc import Iterator
from functools import cache
from types import CodeType

import sympy as sp
from sympy.core.operations import AssocOp, LatticeOp

from markovdecon.compiled.storage import digest

# Instructions that the compiler adds for the layout of the source, and for the size of an argument.
_PADDING = ("NOP", "EXTENDED_ARG")


def formula_digest(formulas: object) -> str:
    """For nested sequences of formulas. The order of terms, which sympy chooses, is left out."""

    @cache
    def of(part: sp.Basic) -> str:
        if isinstance(part, sp.Symbol):
            return f"symbol {part.name}"
        if not part.args:
            return f"{part.p}/{part.q}" if part.is_Rational else str(sp.srepr(part))
        is_unordered = isinstance(part, AssocOp | LatticeOp)
        return digest(type(part).__name__, (sorted if is_unordered else list)(map(of, part.args)))

    def nested(part: object) -> object:
        if isinstance(part, list | tuple):
            return list(map(nested, part))
        return of(part) if isinstance(part, sp.Basic) else part

    return digest(nested(formulas))


def code_digest(code: CodeType) -> str:
    """For the code that runs, whatever its file now holds.

    Comments, layout, the docstring and the names of local variables are left out. Another version of Python
    compiles to other instructions.
    """
    instructions = list(dis.get_instructions(code))
    kept = [instruction for instruction in instructions if instruction.opname not in _PADDING]
    variables: dict[object, int] = {}

    def place(offset: int) -> int:
        return sum(instruction.offset < offset for instruction in kept)

    def argument(instruction: dis.Instruction) -> object:
        value, opcode = instruction.argval, instruction.opcode
        if opcode in dis.hasjrel or opcode in dis.hasjabs:
            return place(value)
        if opcode in dis.haslocal or opcode in dis.hasfree:
            names = value if isinstance(value, tuple) else (value,)
            return [variables.setdefault(name, len(variables)) for name in names]
        if opcode in dis.hasconst and instruction.arg is not None:
            value = code.co_consts[instruction.arg]
        if isinstance(value, CodeType):
            return code_digest(value), [
                variables.setdefault(name, len(variables)) for name in value.co_freevars
            ]
        return sorted(map(repr, value)) if isinstance(value, frozenset) else value

    parameters = inspect.getargs(code)
    for name in (*parameters.args, parameters.varargs, parameters.varkw, *code.co_freevars):
        variables.setdefault(name, len(variables))
    return digest(code.co_argcount, [(instruction.opname, argument(instruction)) for instruction in kept])


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)
