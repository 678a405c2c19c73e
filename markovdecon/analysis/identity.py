"""What makes a decoder and its system the same as before, so that a simulation may be resumed.

One of our own classes is its name and its parameters. A user's rule, density, encoder or source is its traced
formulas, wherever their numbers came from. Any other code of the user's is its instructions, together with
all that they can reach by name: attributes, globals, closures, defaults and other functions.
"""

import contextlib
import dis
import io
import logging
import numbers
import re
import sys
import sysconfig
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cached_property, partial
from itertools import islice
from pathlib import PurePath
from types import FunctionType, MethodType, ModuleType

import numpy as np
import sympy as sp

from markovdecon.analysis.digests import code_digest, formula_digest, nested_code
from markovdecon.compiled.storage import digest
from markovdecon.decoders.base import CompiledDecoder, Decoder
from markovdecon.decoders.rules import RuleDecoder, traced_rule
from markovdecon.fingerprint import is_ours
from markovdecon.model.channels import Channel, correlation_of, exact_sigma, noise_of
from markovdecon.model.encoders import Encoder, traced_encoder, unset_fields
from markovdecon.model.hooks import overridden
from markovdecon.model.sources import Source, exact_levels, transition_rows
from markovdecon.model.system import System

# Text for each place, such as "decoder.system.channel.sigma". None marks state that running changes.
Identity = dict[str, str | None]

_PARTS = (Decoder, System, Channel, Encoder, Source)
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))
# The special methods that Python calls with no mention of their names, when a user's object is put to work.
_IMPLICIT = {"__call__", "__getitem__", "__getattr__", "__iter__", "__next__", "__float__", "__array__"}
# Any longer text is stored as a digest, whose 96 bits will not collide.
_LONGEST_TEXT = 24
# Of a collection of objects, only so many are looked into, so that the file stays small.
_MOST_ITEMS = 1000
_MODULE = "a module"


def identity(parts: Mapping[str, object]) -> Identity:
    """The identity of some named decoders and systems."""
    walk = _Walk()
    for name, part in parts.items():
        walk.visit(name, part)
    walk.follow_names()
    return walk.found


def settled(before: Identity, after: Identity) -> Identity:
    """The identity after a trial. What the trial changed is a log, a counter or a cache, and no parameter."""
    # A module that the trial was the first to import has not changed, though it is new.
    imported = tuple(f"{place}." for place, text in after.items() if text == _MODULE and place not in before)
    return {
        place: text if before.get(place) == text or f"{place}.".startswith(imported) else None
        for place, text in after.items()
    }


def differences(stored: Identity, present: Identity) -> list[str]:
    """The places at which two identities differ."""

    def is_state(place: str) -> bool:
        ends = [found.start() for found in re.finditer(r"[.\[]|$", place)]
        return any(side.get(place[:end], "") is None for side in (stored, present) for end in ends)

    places = dict.fromkeys([*present, *stored])
    return [place for place in places if stored.get(place) != present.get(place) and not is_state(place)]


def _formulas(part: object) -> object:
    """The formulas that say all that a part does, or None if it has none or overrides what they describe."""
    # A part that cannot be traced is known by its code. If its formulas are needed, the trial says why not.
    with contextlib.suppress(Exception):
        if isinstance(part, RuleDecoder) and not overridden(part, CompiledDecoder.decode):
            rule = traced_rule(part)
            steps = [(step.decision, step.advance, step.memory) for step in rule.steps]
            return steps, [list(vars(variable).values()) for variable in rule.variables], rule.delay
        if isinstance(part, Channel) and not overridden(part, Channel.sample, Channel.add_noise):
            return noise_of(part).density, exact_sigma(part), correlation_of(part)
        if isinstance(part, Encoder) and not overridden(part, Encoder.encode):
            encoder = traced_encoder(part)
            return encoder.start, encoder.after, encoder.output
        if isinstance(part, Source) and not overridden(part, Source.sample):
            return exact_levels(part), transition_rows(part)
    return None


def _plain(value: object) -> str | None:
    """Numbers, text and containers of those, as text. Anything else gives None."""
    if isinstance(value, sp.Basic) and not value.is_Number:
        return formula_digest(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return digest(str(value.dtype), value.shape, value.tobytes())
    if isinstance(value, numbers.Real | sp.Number) and not isinstance(value, Enum):
        return (
            str(int(value)) if isinstance(value, numbers.Integral) else repr(float(value)).removesuffix(".0")
        )
    if isinstance(value, str | bytes | PurePath):
        # Text that a user's code can reach may be private, and the file may be shared.
        return digest(str(value))
    if isinstance(value, None | numbers.Number | np.generic | range | slice | Enum):
        return repr(value)
    if isinstance(value, list | tuple | deque | set | frozenset | Mapping):
        items = [_plain(item) for item in (value.items() if isinstance(value, Mapping) else value)]
        is_unordered = isinstance(value, set | frozenset)
        return None if None in items else digest((sorted if is_unordered else list)(map(str, items)))
    return None


class _Walk:
    """Goes over all that the parts can reach, and notes it in ``found``."""

    def __init__(self) -> None:
        self.found: Identity = {}
        # The packages that define the parts. Installed or not, their code is the user's.
        self._users_packages = {"__main__"}
        # The names that the code met so far mentions, and the attributes that it has not yet mentioned.
        self._names, self._unmentioned = set(_IMPLICIT), list[tuple[str, str, object]]()
        # By id: each object, kept so that no other can take its id, and the places at which it was met.
        self._seen: dict[int, tuple[object, list[str]]] = {}

    def visit(self, place: str, value: object) -> None:
        with contextlib.suppress(RecursionError):
            if (text := _plain(value)) is not None:
                self._note(place, text)
                return
        if isinstance(value, _PARTS):
            self._users_packages |= {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
            self._users_packages -= {"markovdecon", *sys.stdlib_module_names} - {"__main__"}
        _, earlier = self._seen.setdefault(id(value), (value, []))
        # A shared part is no different from one built twice, so it is visited again, short of a circle.
        if earlier and (not isinstance(value, _PARTS) or any(place.startswith(f"{x}.") for x in earlier)):
            self._note(place, f"as {earlier[0]}")
            return
        earlier.append(place)
        for step, member in self._members(place, value):
            self.visit(place + step, member)

    def follow_names(self) -> None:
        """Visit the attributes that some code mentions, until that brings in no more code."""
        while mentioned := [entry for entry in self._unmentioned if entry[1] in self._names]:
            self._unmentioned = [entry for entry in self._unmentioned if entry[1] not in self._names]
            for place, name, value in mentioned:
                self.visit(f"{place}.{name}", value)

    def _note(self, place: str, text: str) -> None:
        self.found[place] = text if len(text) <= _LONGEST_TEXT else digest(text)[:_LONGEST_TEXT]

    def _is_users(self, module_name: object) -> bool:
        if is_ours(module_name):
            return False
        if not isinstance(module_name, str) or module_name.partition(".")[0] in self._users_packages:
            return True
        file = getattr(sys.modules.get(module_name), "__file__", None) or ""
        return module_name not in sys.builtin_module_names and not file.startswith(_LIBRARY_FOLDERS)

    def _members(self, place: str, value: object) -> Iterator[tuple[str, object]]:
        """Note the value, and give what it holds, each with the step that leads there."""
        if isinstance(value, _PARTS):
            yield from self._of_part(place, value)
        elif isinstance(value, list | tuple | deque | np.ndarray | Mapping):
            self._note(place, f"{len(value)} items")
            items = value.items() if isinstance(value, Mapping) else value
            yield from ((f"[{k}]", item) for k, item in enumerate(islice(items, _MOST_ITEMS)))
        elif isinstance(value, FunctionType) and self._is_users(value.__globals__.get("__name__")):
            yield from self._of_function(place, value)
        elif isinstance(value, MethodType):
            yield from ((".__func__", value.__func__), (".__self__", value.__self__))
        elif isinstance(value, partial):
            yield from ((".func", value.func), (".args", value.args), (".keywords", value.keywords))
        elif isinstance(value, property | cached_property):
            yield "", value.fget if isinstance(value, property) else value.func
        elif isinstance(value, ModuleType):
            self._note(place, _MODULE)
            if self._is_users(value.__name__):
                self._postpone(place, vars(value))
        elif isinstance(value, type) and self._is_users(value.__module__):
            self._postpone(place, self._class_attributes(value))
        elif self._is_users(type(value).__module__) or type(value).__name__.endswith("Namespace"):
            self._postpone(place, self._class_attributes(type(value)) | _own_attributes(value))
        else:
            yield from self._of_library(place, value)

    def _of_part(self, place: str, part: object) -> Iterator[tuple[str, object]]:
        ours = next(kind for kind in type(part).__mro__ if is_ours(kind.__module__))
        attributes = self._class_attributes(type(part)) | _own_attributes(part)
        is_changed = ours is not type(part) or any(map(callable, attributes.values()))
        if is_changed and (formulas := _formulas(part)) is not None:
            self._note(place, formula_digest(formulas))
            yield from [(".system", attributes.pop("system"))] if isinstance(part, Decoder) else []
            self._postpone(place, attributes)
            return
        self._note(place, ours.__name__)
        # These are the names by which our code calls on the part.
        known = {name for name in (*dir(ours), *_own_attributes(part)) if not name.startswith("_")}
        if is_dataclass(ours) and not is_changed:
            known = {field.name for field in fields(ours)} - unset_fields(part)
        if is_changed:
            known |= {name for name in dir(ours) if not name.startswith(("__", "_abc"))} | {
                "levels",
                "probabilities",
            }
        yield from ((f".{name}", attributes.pop(name)) for name in sorted(known & set(attributes)))
        self._postpone(place, attributes if is_changed else {})

    def _of_function(self, place: str, function: FunctionType) -> Iterator[tuple[str, object]]:
        self._note(place, code_digest(function.__code__))
        read: dict[str, object] = {}
        for code in nested_code(function.__code__):
            self._names |= {*code.co_names, *(text for text in code.co_consts if isinstance(text, str))}
            for instruction in dis.get_instructions(code):
                name = instruction.argval
                if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME") and name in function.__globals__:
                    read[name] = function.__globals__[name]
                elif instruction.opname == "IMPORT_NAME" and name in sys.modules:
                    read[name] = sys.modules[name]
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            # A cell may be empty, and the one for ``super`` holds a class that is known already.
            with contextlib.suppress(ValueError):
                read |= {} if name == "__class__" else {name: cell.cell_contents}
        read |= {"defaults": function.__defaults__} if function.__defaults__ else {}
        yield from ((f".{name}", value) for name, value in (read | (function.__kwdefaults__ or {})).items())

    def _of_library(self, place: str, value: object) -> Iterator[tuple[str, object]]:
        """A library's object is its name, any function that it wraps, and its public numbers."""
        self._note(place, str(getattr(value, "__name__", type(value).__name__)))
        for name in ("__wrapped__", "py_func", "pyfunc"):
            if callable(wrapped := getattr(value, name, None)) and not isinstance(value, type):
                yield ".wrapped", wrapped
                return
        if hasattr(value, "__array__") and not isinstance(value, type):
            yield ".values", np.asarray(value)
        elif not isinstance(value, type | logging.Logger | io.IOBase):
            public = {name: x for name, x in _own_attributes(value).items() if not name.startswith("_")}
            yield from ((f".{name}", x) for name, x in public.items() if _plain(x) is not None)

    def _class_attributes(self, kind: type) -> dict[str, object]:
        """Those that the user's classes define. A method goes with those that it overrides."""
        definitions: dict[str, list[object]] = {}
        for base in kind.__mro__:
            for name, member in vars(base).items() if self._is_users(base.__module__) else ():
                definitions.setdefault(name, []).append(member)
        return {name: x if len(x) > 1 and callable(x[0]) else x[0] for name, x in definitions.items()}

    def _postpone(self, place: str, attributes: Mapping[str, object]) -> None:
        self._unmentioned += [(place, name, attributes[name]) for name in sorted(attributes)]


def _own_attributes(value: object) -> dict[str, object]:
    slots = [name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ())]
    in_slots = {
        name: getattr(value, name) for name in slots if not name.startswith("__") and hasattr(value, name)
    }
    return {**in_slots, **getattr(value, "__dict__", {})}
