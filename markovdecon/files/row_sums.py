"""Weights that do not sum to 1: rescaled if rounding explains them, else refused with the likely cause.

--normalize would make any weights sum to 1, so it is advised only where they are plainly counts, percentages
or rounded probabilities.
"""

from decimal import Decimal, InvalidOperation

import numpy as np
from scipy import sparse

from markovdecon.files.entries import Entries, Entry, Matrix, is_blank
from markovdecon.files.spelling import shown
from markovdecon.files.text import Document

# As FiniteChain allows, in double and in single precision.
_TOLERANCE, _SINGLE_TOLERANCE = 1e-9, 1e-6
# Programs write five digits or more, and their rounding is undone without asking. People write fewer.
_PROGRAMS_DIGITS, _MOST_ROUNDING_BY_PROGRAMS, _MOST_ROUNDING_BY_HAND = 5, 1e-4, 0.0301


class RowSums:
    """A square matrix of weights. Its ``entries`` list their text, unless the file was binary."""

    def __init__(self, matrix: Matrix, entries: Entries, document: Document, transposed: bool) -> None:
        self._matrix, self._entries, self._document = matrix, entries, document
        self._floats = sparse.csr_array(matrix.astype(float))
        with np.errstate(over="ignore", invalid="ignore"):
            self._totals = self._floats.sum(axis=1)
            self._column_totals = self._floats.sum(axis=0)
        is_single = matrix.dtype.kind == "f" and matrix.dtype.itemsize < 8
        self._is_off = np.abs(self._totals - 1) > (_SINGLE_TOLERANCE if is_single else _TOLERANCE)
        self._transposed = transposed

    def stochastic(self, normalize: bool) -> Matrix:
        self._require_weights()
        self._require_harmless_blanks()
        for state in np.flatnonzero(self._totals == 0)[:1]:
            if not self._columns_sum_to_one():
                raise self._error(state, "sums to 0: that state has no way on. If it absorbs, give it a 1")
            raise self._error(state, f"sums to 0, not 1.{self._advice()}")
        if normalize:
            self._note_rescaling()
            return self._rescaled()
        if not self._is_off.any():
            # Fractions beside rounded decimals are no exact matrix.
            is_inexact = self._matrix.dtype == object and any(self._matrix.sum(axis=1) != 1)
            return self._floats if is_inexact else self._matrix
        digits, slack = self._rounding()
        errors = np.abs(self._totals - 1)
        is_rounded = (errors < np.minimum(slack, _MOST_ROUNDING_BY_PROGRAMS))[self._is_off].all()
        if digits >= _PROGRAMS_DIGITS and is_rounded:
            self._document.note(
                f"its entries are rounded, so that rows miss 1 by up to {errors.max():.1e}; each was rescaled"
            )
            return self._rescaled().astype(float)
        unexplained = self._is_off & (errors >= np.minimum(slack, _MOST_ROUNDING_BY_HAND))
        state = int(np.argmax(unexplained if unexplained.any() else self._is_off))
        raise self._error(state, f"sums to {self._totals[state]:.12g}, not 1.{self._advice()}")

    def _error(self, state: int, fault: str) -> Exception:
        labels = self._entries.labels
        label = f" ({shown(str(labels[state]))})" if labels and state < len(labels) else ""
        sources, _, _, every_line = self._entries.listed.columns
        lines = map(int, every_line[sources == state])
        part, line = ("column", None) if self._transposed else ("row", next(lines, None))
        return self._document.error(f"the matrix is not stochastic: {part} {state}{label} {fault}", line)

    def _require_weights(self) -> None:
        weights = self._floats.tocoo()
        negative = weights.data < 0
        sources, targets = weights.coords
        if negative.any() and (sources == targets)[negative].all():
            scale = 0.02 * np.abs(self._floats.diagonal())
            if (np.abs(self._totals) <= scale).all() or (np.abs(self._column_totals) <= scale).all():
                raise self._document.error(
                    "its diagonal is negative and its rates sum to 0, so it is the generator of a "
                    "continuous-time chain (CTMC); only discrete-time chains are read"
                )
        for k in np.flatnonzero(negative | ~np.isfinite(weights.data))[:1]:
            listed = self._entries.listed
            for entry in listed.where((listed.columns[0] == sources[k]) & (listed.columns[1] == targets[k])):
                if entry.text.startswith("-"):
                    raise self._document.error(f"{entry.text} is negative, and so no probability", entry.line)
            raise self._error(sources[k], f"holds {weights.data[k]}, which is no probability")
        for state in np.flatnonzero(np.isinf(self._totals))[:1]:
            raise self._error(state, "has a sum too large for a float")

    def _require_harmless_blanks(self) -> None:
        """A blank is 0 if its row is complete without it, or if it stands among counts."""
        listed = self._entries.listed
        sources, _, places, _ = listed.columns
        blanks = np.fromiter(map(is_blank, listed.spellings), bool)[places]
        if not blanks.any():
            return
        _, slack = self._rounding()
        is_complete = ~self._is_off | (np.abs(self._totals - 1) < np.minimum(slack, _MOST_ROUNDING_BY_HAND))
        if not (self._are_counts() or self._are_percentages() or self._columns_sum_to_one()):
            for entry in listed.where(blanks & ~is_complete[sources]):
                raise self._incomplete(entry)
        reason = "each row sums to 1 without them" if is_complete.all() else "the rest are weights"
        self._document.note(f"empty cells ({blanks.sum():,}) were read as 0, since {reason}")

    def _incomplete(self, entry: Entry) -> Exception:
        cause = f"a cell holds {entry.text!r}" if entry.text else "a cell is empty"
        total = self._totals[entry.source]
        return self._document.error(
            f"{cause}, and the rest of its row sums to {total:.12g}, not 1", entry.line
        )

    def _rounding(self) -> tuple[int, np.ndarray]:
        """The most significant digits written, and how far such rounding can move each row's sum."""
        digits = places = 0
        for text in self._entries.listed.spellings:
            try:
                _, figures, exponent = Decimal(text.strip("% ").replace(",", ".")).as_tuple()
            except InvalidOperation:
                continue
            if isinstance(exponent, int) and any(figures):
                digits, places = max(digits, len(figures)), max(places, 2 * ("%" in text) - exponent)
        if not self._entries.listed:
            # A binary file does not show its digits, but rounded values give them away.
            weights = self._floats.data
            digits = places = next(
                (n for n in range(9) if np.allclose(weights.round(n), weights, 1e-7, 0)), 16
            )
        # The writer kept either a number of places or a number of digits.
        steps = self._floats.copy()
        steps.eliminate_zeros()
        steps.data = 10.0 ** np.maximum(-places, np.floor(np.log10(steps.data)) + 1 - digits)
        is_coarse = places < 2
        return digits, steps.sum(axis=1) * (0 if is_coarse else 0.4999)

    def _are_counts(self) -> bool:
        weights = self._floats.data
        return bool((weights == weights.round()).all() and 2 * self._is_off.sum() > len(self._totals) - 1)

    def _are_percentages(self) -> bool:
        return bool((np.abs(self._totals - 100) < 1.01).all())

    def _columns_sum_to_one(self) -> bool:
        by_columns = np.abs(self._column_totals - 1).max()
        return bool(by_columns < min(_MOST_ROUNDING_BY_HAND, np.abs(self._totals - 1).max() / 3))

    def _advice(self) -> str:
        _, slack = self._rounding()
        errors = np.abs(self._totals - 1)
        if self._columns_sum_to_one():
            if self._transposed:
                return " Its rows sum to 1: leave out --transpose."
            return " Its columns sum to 1: pass --transpose."
        if (errors < np.minimum(slack, _MOST_ROUNDING_BY_HAND))[self._is_off].all():
            return " Rounding explains that: pass --normalize."
        if self._entries.from_model_checker:
            return " If these are the rates of a continuous-time chain (CTMC), it cannot be read."
        if self._are_percentages():
            return " Every row sums to 100: for percentages, pass --normalize."
        if (np.abs(self._column_totals - 100) < 1.01).all() and not self._transposed:
            return " Its columns sum to 100: for such percentages, pass --transpose and --normalize."
        if (np.abs(self._totals - 100) < 1.01).mean() >= 0.5:
            return " Other rows sum to 100, but not all of them do."
        if self._are_counts() and self._is_off.mean() > 0.5:
            return " If the entries are counts, pass --normalize."
        if abs(self._totals.sum() - 1) < 1e-6 and self._is_off.all():
            return " The whole table sums to 1: for joint probabilities, pass --normalize."
        return ""

    def _note_rescaling(self) -> None:
        """Say so where --normalize may be hiding a fault."""
        far = np.abs(self._totals - 1) > _MOST_ROUNDING_BY_HAND
        if not far.any() or self._entries.is_pattern:
            return
        if self._columns_sum_to_one():
            self._document.note("it was normalized, but summed to 1 the other way: check --transpose")
        elif self._entries.from_model_checker:
            self._document.note(
                "if its weights are the rates of a continuous-time chain, --normalize gives the chain of "
                "its jumps, whose invariant law is another"
            )
        elif far.mean() <= 0.5:
            state = int(np.argmax(far))
            self._document.note(
                f"row {state} summed to {self._totals[state]:.12g} before it was normalized, while other "
                "rows summed to 1: check it"
            )

    def _rescaled(self) -> Matrix:
        if self._matrix.dtype == object:
            return self._matrix / self._matrix.sum(axis=1)[:, None]
        rescaled = self._floats.copy()
        rescaled.data /= np.repeat(self._totals, np.diff(rescaled.indptr))
        return rescaled
