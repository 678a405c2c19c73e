"""Formats that we know and do not read. Each is refused by its name, with the way out."""

import re
from pathlib import Path

from markovdecon.files.text import Document, Line

_AS_CSV = "save it as CSV"
_AS_TRA = "export the chain as a .tra file, with PRISM's -exportmodel model.tra,lab"
_GIVE_TRA = "give the .tra file that belongs to it"

_BY_FIRST_BYTES = {
    b"MATLAB ": ("a MATLAB .mat file", "save it with writematrix"),
    b"\x89HDF": ("an HDF5 file", f"{_AS_CSV} or .npy"),
    b"\xd0\xcf\x11\xe0": ("an Excel .xls workbook", _AS_CSV),
    b"\x1f\x8b": ("compressed with gzip, as R's .rds and .RData files are", f"unpack it, or {_AS_CSV}"),
    b"\xfd7zXZ": ("compressed with xz", "unpack it"),
    b"BZh91AY": ("compressed with bzip2", "unpack it"),
    b"PAR1\x15": ("a Parquet file", _AS_CSV),
    b"ARROW1\0": ("a Feather file", _AS_CSV),
    b"TDSm": ("a LabVIEW .tdms file", _AS_CSV),
    b"\x80\x04\x95": ("a Python pickle", f"{_AS_CSV} or .npy"),
    b"\x80\x05\x95": ("a Python pickle", f"{_AS_CSV} or .npy"),
}
_DRN = ("in Storm's DRN format (.drn)", _AS_TRA)
_PEXP = ("in PRISM's combined explicit format (.pexp)", _AS_TRA)
_PROGRAM = ("a model in the PRISM language", _AS_TRA)
_LABELS = ("a .lab file of labels", f"{_GIVE_TRA}, and this one after --lab")
_REWARDS = ("a file of rewards", _GIVE_TRA)
_MODELS_BY_SUFFIX = {
    ".drn": _DRN,
    ".pexp": _PEXP,
    ".umb": ("in the Unified Markov Binary format (.umb)", _AS_TRA),
    ".jani": ("a JANI model", _AS_TRA),
    ".lab": _LABELS,
    ".sta": ("a .sta file of states", _GIVE_TRA),
    **dict.fromkeys((".prism", ".pm", ".nm", ".sm"), _PROGRAM),
    **dict.fromkeys((".srew", ".trew", ".rew"), _REWARDS),
}
_MODELS_BY_TEXT = {
    r"^@type:": _DRN,
    r"^\s*module\s+\w+\s*$|^\s*endmodule\b": _PROGRAM,
    r"^\s*#DECLARATION|^0=\"init\"": _LABELS,
    r"^# (?:State|Transition) rewards\s*$": _REWARDS,
    r"^STATES [0-9]+\s+TRANSITIONS [0-9]+": ("in MRMC's format", _AS_TRA),
    r"\A\s*digraph\b.*\{": ("a Graphviz drawing", "list its edges as source, target and probability"),
    r"\A\s*(?:\{\s*\"|\[\s*[\[{])": ("JSON, or an array as Python prints it", _AS_CSV),
}
_SECTION = re.compile(r"# (?<![^\r\n]# )(Transitions|States|Labels)\b(?: \(\w+\))?[ \t]*(?![^\r\n])")


def _refusal(document: Document, name: str, way_out: str) -> Exception:
    return document.error(f"it is {name}, which is not supported; {way_out}")


def refuse_binary_formats(content: bytes, document: Document) -> None:
    for first_bytes, known in _BY_FIRST_BYTES.items():
        # A title may begin with the word MATLAB too.
        if content.startswith(first_bytes) and (first_bytes != b"MATLAB " or b"MAT-file" in content[:30]):
            raise _refusal(document, *known)
    if content.startswith(b"PK\x03\x04") and re.search(rb"xl/workbook|opendocument\.spreadsheet", content):
        raise _refusal(document, "a spreadsheet's workbook (.xlsx or .ods)", _AS_CSV)


def refuse_model_suffixes(document: Document) -> None:
    if known := _MODELS_BY_SUFFIX.get(Path(document.name).suffix.lower()):
        raise _refusal(document, *known)


def refuse_model_texts(text: str, lines: list[Line], document: Document) -> None:
    """``lines`` are the first of the ``text``."""
    sections = set(_SECTION.findall(text))
    if "Transitions" in sections and len(sections) > 1:
        raise _refusal(document, *_PEXP)
    opening = "\n".join(line[:200] for _, line in lines[:100])
    for pattern, known in _MODELS_BY_TEXT.items():
        if re.search(pattern, opening, re.MULTILINE):
            raise _refusal(document, *known)
