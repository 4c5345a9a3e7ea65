"""The manual's shell examples that need no service. Each command in them starts a process."""

import pandas as pd
import pytest

from tests.examples import examples, run_shell, shown_after, story


@pytest.mark.parametrize("code", examples("sh"))
def test_a_shell_example_runs(code, tmp_path):
    assert run_shell(code, tmp_path) or list(tmp_path.glob("*.html"))


def test_the_guide_to_depots_keeps_its_limits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(story("python depots"), {})
    assert "infeasible" not in run_shell(story("sh depots"), tmp_path)
    routed = pd.read_csv("routed.csv")
    loads = routed.groupby("label")["weight"].sum()
    assert len(loads) == 4
    assert loads.between(8000, 11_000).all()


def test_the_guide_to_segments_names_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(story("python customers"), made := {})
    run_shell(story("sh customers"), tmp_path)
    exec(story("python segments"), found := {})
    names = ["basic plan, about 25", "pro plan, about 45", "plus plan, about 68"]
    assert (
        found["labelled"]["segment"] == pd.Series(names)[made["kinds"]].to_numpy()
    ).mean() > 0.99


def test_the_guide_to_embeddings_finds_its_new_topic(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(story("python tickets"), {})
    found = run_shell(story("sh tickets"), tmp_path)
    assert "calendar is an hour off" in found.rpartition("appeared")[2]
    assert "minutes" in (tmp_path / "report.html").read_text()
    exec(code := story("python unusual"), {})
    assert shown_after(code) == [capsys.readouterr().out]
