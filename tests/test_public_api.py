"""Whatever is in public_api.txt and public_flags.txt is supported for good: add, never remove."""

import enum
import inspect
import re
import runpy
import sys

import pytest
from support import ROOT

import nestqmc as nq

MODULES = [nq, nq.models, nq.paths, nq.plots, nq.richardson, nq.samplers, nq.suite]


def describe(name, thing):
    """Return the name with its public parameters; "=" marks those that have a default."""
    try:
        parameters = [p for p in inspect.signature(thing).parameters.values() if p.name[0] != "_"]
    except (TypeError, ValueError):
        return name
    words = [p.name + "=" * (p.default is not p.empty) for p in parameters]
    kinds = [p.kind for p in parameters]
    if inspect.Parameter.KEYWORD_ONLY in kinds:
        words.insert(kinds.index(inspect.Parameter.KEYWORD_ONLY), "*")
    return f"{name}({', '.join(word for word in words if word != 'self')})"


def surface():
    for module in MODULES:
        for name in sorted(module.__all__):
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if isinstance(thing, enum.EnumType):
                yield from (f"{path}.{member.name}" for member in thing)
                continue
            yield describe(path, thing)
            if inspect.isclass(thing) and not issubclass(thing, Warning):
                for member, value in inspect.getmembers(thing):
                    if member[0] != "_" and (
                        inspect.isroutine(value) or isinstance(value, property)
                    ):
                        yield describe(f"{path}.{member}", value)


def test_the_surface_is_the_pinned_one():
    assert list(surface()) == (ROOT / "tests" / "public_api.txt").read_text("utf-8").splitlines()


COMMANDS = (ROOT / "tests" / "public_flags.txt").read_text("utf-8").splitlines()


@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: line.partition(":")[0])
def test_the_flags_are_the_pinned_ones(line, monkeypatch, capsys):
    command, flags = line.split(": ")
    program, *words = command.split()
    script = ROOT / ("src/nestqmc/__main__.py" if program == "nestqmc" else program)
    monkeypatch.setattr(sys, "argv", [program, *words, "--help"])
    if program != "nestqmc":
        monkeypatch.syspath_prepend(script.parent)
    with pytest.raises(SystemExit):
        runpy.run_path(str(script), run_name="__main__")
    assert re.findall(r"(?m)^  (--[\w-]+)", capsys.readouterr().out) == flags.split()


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    for module in MODULES:
        for name in module.__all__:
            assert inspect.getdoc(getattr(module, name))
            assert f"{name}`" in page or f"`{name}(" in page, name
