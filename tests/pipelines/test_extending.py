"""The manual's problem from outside, in one file, through every command that shows results."""

import json
import subprocess
import sys

import pytest

from tests.examples import examples
from tests.support import read_lines


@pytest.mark.slow
@pytest.mark.parametrize("code", examples("python plugin"))
def test_a_problem_from_outside_has_a_command_a_table_a_report_and_assign(code, tmp_path):
    def command(line):
        words = [sys.executable, "depots.py", *line.split()]
        done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=280)
        assert done.returncode == 0, done.stderr
        return done.stdout

    (tmp_path / "depots.py").write_text(code)
    (tmp_path / "in.csv").write_text("x\n1\n48\n53\n")
    command("depots in.csv --depots 2 --spacing 50 --output r.jsonl --save-sketch a.sketch")
    table = command("depots a.sketch --depots 2 --spacing 50").splitlines()
    assert table[0] == "depots: 3 points, distance to the depots 6  (exact)"
    assert [line.split() for line in table[2:]] == [["0", "1", "0"], ["1", "2", "50"]]
    command("report r.jsonl")
    assert "distance to the depots" in (tmp_path / "report.html").read_text()
    assert json.loads(command("assign r.jsonl in.csv --output rows.jsonl --json"))["estimate"] == 6
    assert [row["label"] for row in read_lines(tmp_path / "rows.jsonl")] == [0, 1, 1]
