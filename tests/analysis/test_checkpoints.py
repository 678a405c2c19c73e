"""Which checkpoints resume, and which belong to another experiment."""

import json
import sys
from pathlib import Path
from types import ModuleType

import pytest
import stored_experiments

import markovdecon as md

EXPERIMENTS = stored_experiments.experiments() | {"mismatched": stored_experiments.mismatched()}
# By the release that wrote them: each file after one block of two, and the errors of the whole run.
STORED = [
    pytest.param(name, stored, id=f"{path.stem} {name}")
    for path in sorted((Path(__file__).parent / "checkpoints").glob("*.json"))
    for name, stored in json.loads(path.read_text()).items()
]


@pytest.mark.parametrize(("name", "stored"), STORED)
def test_a_stored_checkpoint_resumes_and_is_migrated(name, stored, tmp_path):
    (decoder, options), path = EXPERIMENTS[name], tmp_path / "run.json"
    path.write_text(json.dumps(stored["file"]))
    with pytest.raises(md.InputError, match="another experiment"):
        md.simulate(decoder.on(decoder.system.at_snr_db(7)), 600, 500, checkpoint=path, **options)
    frames = []
    run = md.simulate(
        decoder, 600, 500, checkpoint=path, progress=lambda x: frames.append(x.frames), **options
    )
    assert (frames, run.errors) == ([600], stored["errors"])
    assert json.loads(path.read_text())["version"] == 2
    assert md.simulate(decoder, 600, 500, checkpoint=path, **options) == run


HEAD = """
import argparse, dataclasses, functools, logging
import numpy as np, sympy as sp
import markovdecon as md
import settings
system = md.System(md.GaussianChannel(0.5))
"""
RULE = """
class Mine(md.RuleDecoder):
    def rule(self, residual, memory):
        return md.Step(residual > {0}, residual > {0})
decoder = Mine(system)
"""
NO_RULE = """
class Mine(md.Decoder):
    def decode(self, samples):
        return 1 * (np.diff(samples, prepend=0) > {0})
decoder = Mine(system)
"""
# Ways to come by a number: what goes before the class, what comes after it, and how it is read.
WAYS = {
    "literal": ("", "", "NUMBER"),
    "global": ("LIMIT = NUMBER", "", "LIMIT"),
    "closure": ("def make(x):\n    return lambda: x\nget = make(NUMBER)", "", "get()"),
    "default": ("def get(x=NUMBER):\n    return x", "", "get()"),
    "class attribute": ("", "Mine.limit = NUMBER", "self.limit"),
    "private attribute": ("", "decoder._limit = NUMBER", "self._limit"),
    "property": ("", "Mine.limit = property(lambda self: NUMBER)", "self.limit"),
    "static method": ("", "Mine.limit = staticmethod(lambda: NUMBER)", "self.limit()"),
    "other module": ("settings.LIMIT = NUMBER", "", "settings.LIMIT"),
    "table": ("TABLE = {'a': np.array([NUMBER])}", "", "TABLE['a'][0]"),
    "table of functions": ("TABLE = {'a': [lambda: NUMBER]}", "", "TABLE['a'][0]()"),
    "options": ("options = argparse.Namespace(limit=NUMBER)", "", "options.limit"),
    "object": ("@dataclasses.dataclass(slots=True)\nclass C:\n    x: float\nc = C(NUMBER)", "", "c.x"),
    "partial": ("get = functools.partial(max, NUMBER)", "", "get(0)"),
    "cached": ("X = NUMBER\n@functools.cache\ndef get():\n    return X", "", "get()"),
}
PARTS = {
    "density": """
class Mine(md.Channel):
    def density(self, x):
        return sp.Piecewise((1 / (2 * WIDTH), abs(x) <= WIDTH), (0, True))
system = md.System(Mine(0.5))""",
    "draws": """
class Mine(md.GaussianChannel):
    def sample(self, length, seed=None):
        return np.random.default_rng(seed).normal(0, WIDTH, length)
system = md.System(Mine(0.5))""",
    "step": """
class Mine(md.Encoder):
    def step(self, state, symbol):
        return (symbol,), symbol + WIDTH * state[0]
system = md.System(system.channel, Mine())""",
    "encode": """
class Mine(md.Integrator):
    def encode(self, inputs):
        return WIDTH * super().encode(inputs)
system = md.System(system.channel, Mine())""",
    "probabilities": """
class Mine(md.Source):
    levels, probabilities = (0, 1), (1 - sp.Rational(str(WIDTH)), sp.Rational(str(WIDTH)))
system = md.System(system.channel, source=Mine())""",
    "symbols": """
class Mine(md.Bernoulli):
    def sample(self, length, seed=None):
        return 1 * (np.random.default_rng(seed).random(length) < WIDTH)
system = md.System(system.channel, source=Mine())""",
    "send": """
class Mine(md.System):
    def send(self, inputs, seed=None):
        sent = super().send(inputs, seed)
        return md.Transmission(sent.inputs, sent.outputs, WIDTH * sent.samples)
system = Mine(system.channel)""",
}
# Too near for a trial to tell apart.
NEAR = "0.6", "0.60000000000001"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Simulates the decoder that a script defines, always with the same checkpoint."""

    def simulate(script):
        for name in ("settings", "script"):
            monkeypatch.setitem(sys.modules, name, ModuleType(name))
        exec(HEAD + script, scope := vars(sys.modules["script"]))
        return md.simulate(scope["decoder"], 2, 20, 1, checkpoint=tmp_path / "run.json")

    return simulate


@pytest.mark.parametrize("kind", [RULE, NO_RULE], ids=["rule", "no rule"])
@pytest.mark.parametrize("way", WAYS)
def test_a_changed_number_is_noticed_wherever_it_is_kept(kind, way, run):
    before, after, reading = WAYS[way]
    first, second = ((before + kind.format(reading) + after).replace("NUMBER", x) for x in NEAR)
    assert run(first) == run(first)
    with pytest.raises(md.InputError, match="it differs in decoder"):
        run(second)


@pytest.mark.parametrize("part", PARTS)
def test_a_changed_part_of_the_system_is_noticed(part, run):
    first, second = (f"WIDTH = {x}{PARTS[part]}{NO_RULE.format(0.5)}" for x in NEAR)
    assert run(first) == run(first.replace("Mine", "Renamed"))
    with pytest.raises(md.InputError, match=r"it differs in decoder\.system"):
        run(second)


def test_a_module_that_is_imported_on_first_use_is_looked_into(run, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    script = "def get():\n    from late import LIMIT\n    return LIMIT" + NO_RULE.format("get()")
    (tmp_path / "late.py").write_text(f"LIMIT = {NEAR[0]}")
    run(script)
    del sys.modules["late"]
    (tmp_path / "late.py").write_text(f"LIMIT = {NEAR[1]}")
    with pytest.raises(md.InputError, match=r"late\.LIMIT"):
        run(script)
    del sys.modules["late"]


def test_a_rule_may_be_rewritten_if_its_formulas_stay(run):
    rewritten = '''
class Better(md.RuleDecoder):
    """Now with a docstring, and a parameter."""
    limit = sp.Rational(3, 5)
    def rule(self, r, _):
        bit = r > self.limit
        return md.Step(advance=bit, decision=bit, posterior=sp.Rational(1, 2))
decoder = Better(system)
'''
    assert run(RULE.format(0.6)) == run(rewritten)


def test_comments_layout_and_unused_things_are_no_change_of_code(run):
    plain = """
options = argparse.Namespace(limit=0.5, workers=1)
class Mine(md.Decoder):
    def decode(self, samples):
        rises = np.diff(samples, prepend=0)
        return np.array([1 if x > options.limit else 0 for x in rises])
decoder = Mine(system)
"""
    edited = '''
options = argparse.Namespace(limit=0.5, workers=8)
class Mine(md.Decoder):
    def plot(self):
        pass
    def decode(self, received):
        """A docstring."""
        # A comment.
        steps = np.diff(
            received,
            prepend=0,
        )
        pass
        return np.array([1 if step > options.limit else 0 for step in steps])
decoder = Mine(system)
'''
    assert run(plain) == run(edited)
    with pytest.raises(md.InputError, match=r"it differs in decoder\.decode$"):
        run(plain.replace("x >", "x >="))


def test_what_a_decoder_logs_or_counts_is_no_parameter_and_its_text_is_not_stored(run, tmp_path):
    logging = """
log, seen, WORD = logging.getLogger("mine"), [object()] * CALLS, "private"
class Mine(md.OneState):
    calls = CALLS
    def decode(self, samples):
        Mine.calls += 1
        seen.append(object())
        log.debug("%s %d", WORD, self.calls)
        return super().decode(samples)
decoder = Mine(system)
"""
    assert run(logging.replace("CALLS", "0")) == run(logging.replace("CALLS", "7"))
    assert "private" not in (tmp_path / "run.json").read_text()


def test_a_decoder_within_a_decoder_is_known_by_its_formulas(run):
    outer = """
class Outer(md.Decoder):
    def decode(self, samples):
        return inner.decode(samples)
inner, decoder = decoder, Outer(system)
inner.owner = decoder
"""
    first, second = (RULE.format(x) + outer for x in NEAR)
    assert run(first) == run(first)
    with pytest.raises(md.InputError, match=r"decoder\.decode\.inner"):
        run(second)
