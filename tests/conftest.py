import gc
import json
import os
from dataclasses import dataclass

import pytest

# Test processes run side by side, and BLAS threads would only fight over the same cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A test that strays to a cloud's address must fail at once, and ask nobody for credentials.
os.environ["GOOGLE_APPLICATION_CREDENTIALS"] = os.path.join(os.devnull, "none.json")
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
gc.set_threshold(100_000)  # as the command does


@dataclass
class Command:
    """Runs the command line in this process, in a folder of its own."""

    capsys: pytest.CaptureFixture
    out: str = ""
    err: str = ""

    def status(self, *words):
        from pointsketch.pipelines.cli.commands import execute

        status = execute([str(word) for word in words])
        self.out, self.err = self.capsys.readouterr()
        return status

    def __call__(self, *words):
        assert self.status(*words) == 0, self.err
        return self.out

    def results(self, *words):
        return [json.loads(line) for line in self(*words, "--json").splitlines()]

    def result(self, *words):
        (only,) = self.results(*words)
        return only

    def error(self, *words):
        assert self.status(*words) == 2, self.out
        assert "Traceback" not in self.err
        return self.err.splitlines()[-1]


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command(capsys)


@pytest.fixture
def told(monkeypatch):
    """The code of each notice that goes to standard error."""
    from pointsketch.pipelines.runtime import monitor

    codes, warn = [], monitor.warn
    monkeypatch.setattr(monitor, "warn", lambda notice: codes.append(notice.code) or warn(notice))
    monitor.begin_job()
    return codes


def pytest_addoption(parser):
    parser.addoption("--fuzz-rounds", type=int, default=25, help="tries for each fuzzing test")


@pytest.fixture
def fuzz_rounds(request):
    return request.config.getoption("--fuzz-rounds")
