"""What every checker does around its proof.

A prover takes a form with exact numbers, and trusts that it is a Markov kernel. Here that trust is earned or
declared, ranges of parameters are covered, and a verdict is withheld if it hangs on a rounded float or
contradicts another.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from sympy.core.relational import Relational

from markovdecon.checks.consistency import unless_contradicted
from markovdecon.checks.families.choice import provers_for
from markovdecon.checks.parameter_boxes import Over, ParameterBox, Values, box_of, on_box
from markovdecon.checks.verdict import Verdict
from markovdecon.errors import AnalysisError, InputError
from markovdecon.markov.methods import Form
from markovdecon.markov.processes.base import Kernel, MarkovProcess
from markovdecon.markov.processes.environment import RandomEnvironmentChain, form_of
from markovdecon.symbolic.rounding import DIRECTIONS, Reader
from markovdecon.symbolic.time_limits import sympy_may_fail

__all__ = ["Over", "checked", "checked_together", "has_formulas", "with_validity", "without_formulas"]

_Prove = Callable[[Sequence[Form]], Verdict]
_STEPS = ("sample", "probability", "apply", "push")


def checked(claim: str, process: object, prove: Callable[[Form], Verdict], over: Over = None) -> Verdict:
    """A prover's verdict on a user's process, for all values in ``over``."""
    if isinstance(process, MarkovProcess) and not has_formulas(process):
        return without_formulas(claim, process)
    form = form_of(process)
    verdict = checked_together(claim, [form], lambda kernels: prove(kernels[0]), over)
    return verdict if over else unless_contradicted(form, verdict)


def has_formulas(process: MarkovProcess) -> bool:
    """Whether the process moves by formulas that a prover can read, and not by a user's own code."""
    own = [kind for kind in type(process).__mro__ if not kind.__module__.startswith("markovdecon.")]
    overrides = any(
        name in vars(owner) for owner in (process, *own) for name in _STEPS if hasattr(owner, "__dict__")
    )
    return isinstance(process, Kernel | RandomEnvironmentChain) and not overrides


def without_formulas(claim: str, process: MarkovProcess) -> Verdict:
    reason = (
        f"{type(process).__name__} makes its steps by code, which a proof cannot read. Write it as a "
        "FiniteChain, a CountableChain, a HybridKernel or a RandomMap."
    )
    return Verdict(claim, "undecided", reason)


def checked_together(claim: str, kernels: Sequence[Form], prove: _Prove, over: Over = None) -> Verdict:
    """The same for a claim about several kernels that share their parameters."""
    parameters = frozenset().union(*(kernel.parameters for kernel in kernels))
    verdict = _for_all(claim, kernels, prove, box_of(over, parameters, reader := Reader()), with_validity)
    if verdict.status not in ("proved", "refuted"):
        return verdict
    try:
        nearby = [provers_for(kernel).readings() for kernel in kernels]
        for k, direction in enumerate(DIRECTIONS if reader.errors or any(nearby) else ()):
            others = [found[k] if found else kernel for found, kernel in zip(nearby, kernels, strict=True)]
            box = box_of(over, parameters, Reader(direction))
            again = _for_all(claim, others, prove, box, lambda _, found: found)
            if again.status != verdict.status or _sides(again) != _sides(verdict):
                return _withheld(verdict)
    except (InputError, AnalysisError):
        return _withheld(verdict)
    return verdict


def _sides(verdict: Verdict) -> set[str]:
    """Towards which sides a proof has paths escape. If rounding swaps them, a balance lies between."""
    region = getattr(verdict.certificate, "region", None)
    own = {region.rel_op[0]} if isinstance(region, Relational) else set()
    return own.union(*map(_sides, verdict.premises))


def _withheld(verdict: Verdict) -> Verdict:
    reason = (
        "The verdict hangs on a rounding error in a float: it does not hold for all the numbers that the "
        "float may stand for. Use exact numbers, such as Fraction(1, 5), or sympy's Rational and exp."
    )
    return Verdict(verdict.claim, "undecided", reason)


def _for_all(
    claim: str,
    kernels: Sequence[Form],
    prove: _Prove,
    box: ParameterBox,
    qualify: Callable[[Form, Verdict], Verdict],
) -> Verdict:
    def admit(values: Values) -> list[Form]:
        return [_at(kernel, values) for kernel in kernels]

    def judge(values: Values) -> Verdict:
        try:
            with sympy_may_fail():
                forms = admit(values)
                return qualify(forms[0], prove(forms))
        except AnalysisError as error:
            return Verdict(claim, "undecided", f"The check could not be made: {error}.")

    return on_box(claim, box, judge, admit) if box else judge({})


def _at(kernel: Form, values: Values) -> Form:
    own = {symbol: value for symbol, value in values.items() if symbol in kernel.parameters}
    return provers_for(kernel).at(own) if own else kernel


def with_validity(kernel: Form, verdict: Verdict) -> Verdict:
    """The verdict, with what it had to assume of the kernel. One that is seen to be invalid is refused."""
    if verdict.status not in ("proved", "refuted") or not (
        assumed := provers_for(kernel).unproved_validity()
    ):
        return verdict
    return replace(verdict, reason=f"{verdict.reason} This assumes that {assumed}, which was not proved.")
