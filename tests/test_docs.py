import doctest
import inspect
import re
import shlex
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pytest

import markovdecon as md
from markovdecon import plots, testing
from markovdecon.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if ">>>" in text_of(page)], ids=lambda page: page.name
)
def test_python_examples(page):
    assert doctest.testfile(str(page), module_relative=False, encoding="utf-8").failed == 0


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```console" in text_of(page)], ids=lambda page: page.name
)
def test_commands_print_what_is_shown(page, capsys, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs" / "examples", tmp_path / "docs" / "examples")
    monkeypatch.chdir(tmp_path)
    for command, shown in re.findall(r"^\$ markovdecon (.*)\n((?:[^$`].*\n)*)", text_of(page), re.MULTILINE):
        assert main(shlex.split(command)) == 0
        printed = capsys.readouterr().out
        assert all(line.rstrip(" …") in printed for line in shown.splitlines())


def test_links_lead_somewhere():
    for page in PAGES:
        for target, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text_of(page)):
            linked = page.parent / target if target else page
            assert linked.exists(), (page, target)
            assert not heading or f"# {heading.replace('-', ' ')}" in text_of(linked).lower(), (page, heading)


def has_its_own_docstring(value):
    """An inherited one does not count, nor the signature that a dataclass or a named tuple gets instead."""
    written = vars(value).get("__doc__") if inspect.isclass(value) else value.__doc__
    return bool(written and written.strip()) and not written.startswith(f"{value.__name__}(")


def test_every_public_name_has_a_docstring():
    public = [
        getattr(module, name)
        for module in (md, plots, testing, testing.strategies)
        for name in module.__all__
        if name != "FALSE_ALARM"
    ]
    assert [value.__name__ for value in public if not has_its_own_docstring(value)] == []


def test_a_missing_docstring_is_noticed():
    class Inherits(md.Channel):
        pass

    @dataclass
    class Record:
        size: int

    class Pair(NamedTuple):
        size: int

    assert not any(map(has_its_own_docstring, (Inherits, Record, Pair, lambda: None)))


def test_the_readmes_first_command_prints_what_it_says(capsys):
    readme = text_of(ROOT / "README.md")
    assert main(shlex.split(re.search(r"&& markovdecon (.*)", readme)[1])) == 0
    assert re.search(r"`(limit BER: .*?)`", readme)[1] in capsys.readouterr().out
