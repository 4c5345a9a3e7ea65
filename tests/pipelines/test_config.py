import contextlib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pointsketch.pipelines.config import units
from pointsketch.pipelines.planning import job as jobs
from pointsketch.pipelines.runtime.runners import Runner

LIVE = "pubsub://projects/p/subscriptions/s"
JOB = '# Größe\ninputs = "in.csv"\ncolumns = ["größe"]\n[[problem]]\nname = "kmeans"\nk = 1\n'


@pytest.fixture(autouse=True)
def data(tmp_path):
    (tmp_path / "in.csv").write_text("größe,t\n1,0\n3,0\n")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("cluster in.csv", "invalid choice"),
        ("kmeans in.csv", "--k is required"),
        ("kmeans missing.csv --k 1", "missing.csv: no such file"),
        ("kmeans */* --k 1", "give the folder"),
        ("kmeans in.csv in.* --k 1", "twice"),
        ("kmeans in.csv --k 0", "--k: input should be greater"),
        ("kmeans in.csv --k 99999", "10000"),
        ("kmeans in.csv --k 1 --windw 1h", "did you mean --window?"),
        ("kmeans in.csv --k 1 --direct_num_worker 2", "did you mean --direct_num_workers?"),
        ("kmeans in.csv --k 1 --window 60", "not a duration"),
        ("kmeans in.csv --k 1 --window 1h", "--time-column"),
        ("kmeans in.csv --k 1 --cumulative", "needs --window"),
        ("kmeans in.csv --k 1 --time-column t --window 1d --every 1s", "slide less often"),
        ("kmeans in.csv --k 1 --memory 9GB", "memory"),
        ("kmeans in.csv --k 1 --memory 1KB", "memory"),
        (
            "kmeans in.csv --k 1 --bounds=0:1,0:1,0:1",
            "--bounds needs one value for all columns, or 2",
        ),
        ("kmeans in.csv --k 1 --bounds=5", "LO:HI"),
        ("kmeans in.csv --k 1 --output in.csv", "would be overwritten"),
        ("kmeans in.csv --k 1 --output in.csv/out", "cannot be written"),
        ("kmeans in.csv --k 1 --early 1s", "streams only"),
        ("kmeans in.csv --k 1 --runner DaskRunner", "ignores windows"),
        ("kmeans in.csv --k 1 --runner PortableRunner", "--temp_location"),
        ("kcenter in.csv --k 1 --improving", "no small sketch has vanishing error"),
        ("kcenter in.csv --k 1 --outliers 1 --capacity 2", "only one of"),
        ("kcenter in.csv --k 1 --slack 0.1", "needs --group-column"),
        ("maxcut in.csv --norm 0.5", "--norm"),
        ("regress in.csv", "--target is required"),
        ("f2 in.csv --bounds=0:1", "does not use"),
        (f"kmeans {LIVE} --k 1", "needs --window"),
        (f"facility {LIVE} --window 1m --opening-cost 1 --method two-pass", "unbounded source"),
        ("inspect in.csv", "not a pointsketch file"),
        ("report in.csv", "not a pointsketch result"),
    ],
)
def test_bad_usage_names_its_cause(command, line, cause):
    assert cause in command.error(*line.split())


def test_beams_options_pass_through_wherever_they_stand(command):
    result = command.result(
        "kmeans", "--runner", "DirectRunner", "in.csv", "--direct_num_workers=2", "--k", 1
    )
    assert result["centers"] == [[2, 0]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_job_file_in_any_encoding_equals_its_flags(command, encoding):
    Path("job.toml").write_bytes(JOB.replace("\n", "\r\n").encode(encoding))
    assert command.result("run", "job.toml") == command.result(
        "kmeans", "in.csv", "--k", 1, "--columns", "größe"
    )
    assert command.result("run", "job.toml", "--columns", "t")["centers"] == [[0]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sed = 1\n" + JOB, "unknown key 'sed'; did you mean 'seed'?"),
        (JOB + "kk = 2", "unknown key 'kk'"),
        (JOB + "seed = 2", "belongs above"),
        (JOB + "[beam]\nruner = 'x'", "unknown Beam option 'runer'"),
        (JOB.replace("kmeans", "means"), "needs a name among"),
        (JOB.replace("k = 1", "k = 1,5"), "not valid TOML"),
        ("inputs = ['in.csv']", "[[problem]]"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_bad_job_file_names_its_cause(command, text, cause):
    Path("job.toml").write_text(text)
    assert cause in command.error("run", "job.toml")


@settings(max_examples=500, derandomize=True, deadline=None, database=None)
@given(st.text("0123456789.-+e smhdwKMGiB²٣", max_size=8) | st.text(max_size=20))
def test_fuzzed_durations_and_sizes_are_whole_numbers_or_refused(text):
    for parse in units.duration, units.size:
        with contextlib.suppress(ValueError):
            assert parse(text) >= 0
            assert text.strip()[0] in "0123456789"


def test_options_for_a_job_server_reach_it_unchecked():
    settings = {"inputs": ["in.csv"], "runner_options": "max_bundle_size=7"}
    job = jobs.build(settings | {"beam": {"runner": "PortableRunner"}}, [])
    options = Runner.choose(job.beam, job.runner_options).pipeline().options
    described = options.get_all_options(
        add_extra_args_fn=lambda p: p.add_argument("--max_bundle_size")
    )
    assert described["max_bundle_size"] == "7"
