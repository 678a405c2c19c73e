"""Text for a console whose encoding lacks the signs and the Greek letters of our messages."""

import codecs
import re
import sys
import unicodedata

# The name of an error handler for ``str.encode`` and for streams.
SPELL_OUT = "markovdecon-spell-out"

_SIGNS = {
    "·": "*", "×": "x", "÷": "/", "−": "-", "±": "+/-", "√": "sqrt", "∞": "inf", "∂": "d", "⁄": "/",
    "≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "≡": "==", "→": "->", "←": "<-", "↦": "->", "⇒": "=>",
    "∈": "in", "∉": "not in", "⊂": "within", "∪": "union", "∧": "and", "∨": "or", "¬": "not", "∅": "{}",
    "Σ": "sum", "∑": "sum", "∏": "product", "∫": "integral", "λ": "lambda", "Λ": "Lambda",
    "‖": "||", "⌊": "floor(", "⌋": ")", "⌈": "ceiling(", "⌉": ")", "⟨": "<", "⟩": ">", "°": "deg",
    "′": "'", "’": "'", "‘": "'", "“": '"', "”": '"', "–": "-", "—": "--", "\u0302": "hat", "\u0304": "bar",
    "à": "a",
}  # fmt: skip
_SCRIPTS = {"<super>": "^", "<sub>": "_"}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")


def _in_ascii(character: str) -> str:
    """A spelling, or failing that the character's escape, which keeps users' labels apart."""
    if character in _SIGNS:
        return _SIGNS[character]
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    if (plain := unicodedata.normalize("NFKC", character)) != character:
        return "".join(map(_in_ascii, plain))
    return character.encode("ascii", "backslashreplace").decode()


def _script(text: str, place: int) -> str:
    """The mark of a superscript or a subscript at this place, or else nothing."""
    is_inside = 0 <= place < len(text)
    return _SCRIPTS.get(unicodedata.decomposition(text[place]).partition(" ")[0], "") if is_inside else ""


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text, begin = error.object, error.start
    end = begin + 1
    if mark := _script(text, begin):
        while _script(text, end) == mark:
            end += 1
        raised = "".join(map(_in_ascii, text[begin:end]))
        is_one_term = re.fullmatch(r"-?\w+", raised)
        return (f"{mark}{raised}" if is_one_term else f"{mark}({raised})"), end
    spelling = _in_ascii(text[begin])
    # A word must not run into its neighbours: ΔV is "Delta V".
    is_word = spelling[0].isalpha() and len(spelling) > 1
    before = is_word and text[begin - 1 : begin].isalnum() and text[begin - 1].isascii()
    after = is_word and spelling[-1].isalpha() and text[end : end + 1].isalnum() and not _script(text, end)
    return " " * before + spelling + " " * after, end


codecs.register_error(SPELL_OUT, _spell_out)


def spelled(text: str, encoding: str) -> str:
    """The text, with whatever the encoding lacks spelled out.

    >>> spelled("ΔV ≤ -ε·ρⁿ⁻¹ on ℤ², α₁ ± 10⁻¹²", "ascii")
    'Delta V <= -epsilon*rho^(n-1) on Z^2, alpha_1 +/- 10^-12'
    """
    return text.encode(encoding, SPELL_OUT).decode(encoding)


def for_console(text: str) -> str:
    """The text as standard output can show it."""
    encoding = getattr(sys.stdout, "encoding", None)
    try:
        return spelled(text, encoding) if isinstance(encoding, str) else text
    except LookupError:
        return text
