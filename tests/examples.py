"""The examples in the README and the docs."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(label):
    """The fenced blocks with this label, as test parameters."""
    return [
        pytest.param(code, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, code in enumerate(
            re.findall(rf"^```{label}\n(.*?)^```", page.read_text(), re.M | re.S)
        )
    ]


def story(label):
    """The fenced blocks with this label, which go on from one another, as one program."""
    return "\n".join(example.values[0] for example in examples(label))


def shown_after(code):
    """The blocks labelled `output` that follow the parts of this code in the manual."""
    pattern = r"^```\w[\w ]*\n((?:(?!^```).)*)^```\n\n```output\n(.*?)^```"
    pairs = (pair for page in PAGES for pair in re.findall(pattern, page.read_text(), re.M | re.S))
    return [output for part, output in pairs if part in code]


def run_shell(code, folder, **variables):
    """Run a shell example beside a copy of the example jobs, and return what it printed."""
    shutil.copytree(ROOT / "configs", folder / "configs")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, **variables}
    done = subprocess.run(
        ["bash", "-euc", code],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    assert "WARNING" not in done.stderr
    for output in shown_after(code):
        assert output in done.stdout
    return done.stdout
