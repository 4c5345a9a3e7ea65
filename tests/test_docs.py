"""The manual is true: its examples run, and it lists what exists.

Shell examples run in tests/services, each with the service that its label names, as in `sh kafka`.
`sh make` is CI itself.
"""

import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
import shutil
from importlib import metadata
from pathlib import Path

import apache_beam as beam
import pytest

import pointsketch
from pointsketch import pipelines, sketches, transforms
from pointsketch.pipelines.cli.commands import commands, parser_for
from pointsketch.sketches import estimator
from tests.examples import PAGES, examples, shown_after, story
from tests.support import ROOT

BEAMS_BASES = beam.CombineFn, beam.PTransform, beam.coders.Coder
UNSIGNED = "InputError", "Sketch", "SketchCoder"
"""These take no arguments of their own that a user would give."""


@pytest.mark.parametrize(
    "code", [*examples("python"), pytest.param(story("python taxis"), id="taxis")]
)
def test_a_python_example_runs(code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(ROOT / "configs", tmp_path / "configs").parent)
    exec(code, names := {"__name__": "example"})
    assert len(names) > 2
    printed = capsys.readouterr().out
    assert all(output in printed for output in shown_after(code))


@pytest.mark.parametrize("code", examples("toml"))
def test_a_job_example_runs(code, command):
    shutil.copytree(ROOT / "configs", "configs")
    Path("job.toml").write_text(code)
    assert {result["status"] for result in command.results("run", "job.toml")} == {"ok"}


def test_the_readme_shows_the_demos_real_output(command):
    (shown,) = (example.values[0] for example in examples("console"))
    assert shown in command("run", ROOT / "configs/demo.toml")


def test_the_docstrings_examples_run():
    found = (
        m
        for p in (sketches, transforms, pipelines)
        for m in pkgutil.walk_packages(p.__path__, f"{p.__name__}.")
    )
    outcomes = [doctest.testmod(importlib.import_module(module.name)) for module in found]
    assert sum(outcome.attempted for outcome in outcomes) > 30
    assert not any(outcome.failed for outcome in outcomes)


def test_the_reference_lists_every_flag_and_public_name():
    reference, *apis = (
        (ROOT / f"docs/{page}.md").read_text() for page in ("reference", "api", "beam")
    )
    flags = {
        flag
        for name in commands()
        for flag in re.findall(r"^  (--[a-z-]+)", parser_for(name).format_help(), re.M)
    }
    assert flags <= set(re.findall(r"--[a-z-]+", reference))
    public = {*sketches.__all__, *transforms.__all__, *pipelines.__all__} - {"Grid"}
    words = set(re.findall(r"\w+", " ".join(apis)))
    assert public <= words | {f"{word}Fn" for word in words}


def public_things():
    """Every exported name, and every public method that our own code gives it."""
    found = {
        name: getattr(module, name)
        for module in (sketches, estimator, transforms, pipelines)
        for name in module.__all__
    }
    del found["Problem"]  # its example is in the manual, and has a test of its own
    for thing in filter(inspect.isclass, list(found.values())):
        for member, value in inspect.getmembers(thing, inspect.isroutine):
            ours = getattr(value, "__module__", None) or ""
            is_beams_hook = any(hasattr(base, member) for base in BEAMS_BASES)
            if ours.startswith("pointsketch") and not member.startswith("_") and not is_beams_hook:
                found[value.__qualname__] = value
    return found


def test_every_public_name_gives_its_arguments_and_an_example():
    lacking = []
    for name, thing in public_things().items():
        text = inspect.getdoc(thing) or ""
        if inspect.isclass(thing):
            text += "".join(inspect.getdoc(part) or "" for part in (thing.__init__, *thing.__mro__))
        arguments = inspect.signature(thing).parameters if name not in UNSIGNED else ()
        words = [f"{argument}:" for argument in arguments if not re.match("self|cls|_", argument)]
        lacking += [f"{name}: {word}" for word in (*words, ">>>") if word not in text]
    assert not lacking


def test_the_version_is_the_installed_one():
    assert pointsketch.__version__ == metadata.version("pointsketch")


def test_the_example_finds_its_rare_cluster_as_the_readme_says(capsys):
    runpy.run_path(ROOT / "examples/rare_cluster.py")
    assert capsys.readouterr().out in (ROOT / "README.md").read_text()


@pytest.mark.slow
def test_the_example_finds_the_day_on_which_its_topic_began(capsys):
    runpy.run_path(ROOT / "examples/new_topic.py")
    first, *rows = capsys.readouterr().out.splitlines()
    assert "began on 2026-03-06" in first
    assert len(rows) == 3
    assert all(re.search("export|calendar|timezone|shifted", row) for row in rows)


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else []
            slugs = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert not anchor or anchor in slugs, (page, anchor)
