"""Ids that stay with planted clusters, and windows on a zone's clock."""

from collections import Counter
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest
from scipy.spatial.distance import cdist

from pointsketch.transforms.rows import Spelling, times
from pointsketch.transforms.rows.calendars import Zone
from tests.support import write_lines, write_parquet

HOUR = 3600 * 10**6


def planted(dimension, apart):
    """50 windows of five clusters that drift and swap ranks. In every seventh, one is replaced."""
    random = np.random.default_rng(dimension)
    places = apart * np.array([(i % 4, i // 4) for i in random.permutation(12)], float)
    middles = np.hstack([places, np.zeros((12, dimension - 2))])
    alive, truth, blocks = [0, 1, 2, 3, 4], [], []
    for window in range(50):
        if window % 7 == 6:
            alive[random.integers(5)] = 5 + window // 7
        middles = middles + np.append([0.4, -0.3], np.zeros(dimension - 2))
        truth.append({name: middles[name] for name in alive})
        members = np.repeat(alive, random.integers(30, 90, 5))
        points = middles[members] + random.normal(size=(len(members), dimension))
        blocks.append(np.column_stack([np.full(len(points), 60 * window), points]))
    return np.vstack(blocks), truth


def write_rows(path, rows):
    return write_parquet(path, t=rows[:, 0], v=list(rows[:, 1:]))


JOB = "--k 5 --columns v --time-column t --window 1m".split()


@pytest.mark.parametrize(("dimension", "apart"), [(2, 12), (64, 14)])
def test_births_deaths_drift_and_swapped_ranks_give_the_right_ids(command, dimension, apart):
    rows, truth = planted(dimension, apart)
    pairs = set()
    results = command.results("kmeans", write_rows("in.parquet", rows), *JOB)
    for result, alive in zip(results, truth, strict=True):
        assert result["sizes"] == sorted(result["sizes"], reverse=True)
        nearest = cdist(result["centers"], list(alive.values())).argmin(axis=1)
        pairs |= {
            (list(alive)[i], id_) for i, id_ in zip(nearest, result["cluster_ids"], strict=True)
        }
    names, ids = zip(*pairs, strict=True)
    assert sorted(names) == sorted(ids) == list(range(12))


def test_ids_go_on_from_earlier_results_or_from_snapshots(command):
    def rows(window, sizes, op="+"):
        return [
            {"t": 60 * window, "x": x + i % 2, "op": op} for x, n in sizes.items() for i in range(n)
        ]

    old = [*rows(0, {10: 6, 50: 4}), *rows(1, {10: 6}, "-"), *rows(1, {90: 2})]
    new = rows(2, {90: 8})
    flags = "--k 2 --columns x --op-column op --time-column t --window 1m --cumulative".split()
    saving = "--bounds=0:99", "--save-sketch", "saved", "--output", "old.out"
    before = command.results("kmeans", write_lines("old.jsonl", old), *flags, *saving)
    assert [result["cluster_ids"] for result in before] == [[0, 1], [1, 2]]
    resume = "kmeans", write_lines("new.jsonl", new), *flags, "--start-from"
    assert command.result(*resume, "saved")["cluster_ids"] == [2, 1]
    last = "saved/kmeans__19700101T000100Z_19700101T000200Z.sketch"
    assert command.result(*resume, last, "--ids-from", "old.out")["cluster_ids"] == [2, 1]
    assert "these are the clusters 2, 1" in command(*resume, "saved")


@pytest.mark.parametrize(
    ("name", "day"),
    [
        ("America/New_York", "2024-03-10"),
        ("America/New_York", "2024-11-03"),
        ("America/Sao_Paulo", "2017-10-15"),  # midnight was skipped
        ("America/Sao_Paulo", "2018-02-17"),  # the last hour was repeated
        ("America/Havana", "2024-11-03"),  # midnight came twice
        ("Asia/Kathmandu", "2024-01-01"),
    ],
)
def test_slices_are_the_clocks_days_and_hours(name, day):
    middle = datetime.fromisoformat(day).replace(tzinfo=UTC)
    moments = [middle + timedelta(minutes=15 * i) for i in range(-200, 300)]
    shown = [moment.astimezone(ZoneInfo(name)) for moment in moments]
    days = [clock.date() for clock in shown]
    hours = [(clock.date(), clock.hour, clock.utcoffset()) for clock in shown]
    for step, labels in (24 * HOUR, days), (HOUR, hours):
        micros = list(map(times.from_datetime, moments))
        slices = [Zone(name).slice_at(at, step) for at in micros]
        assert all(start <= at < end for at, (start, end) in zip(micros, slices, strict=True))
        assert len(set(slices)) == len(set(labels)) == len(set(zip(slices, labels, strict=True)))


@pytest.mark.parametrize(
    ("column", "pattern"),
    [
        (["2024-07-01 12:00", "2024-01-01 12:00"], None),
        (["2024-07-01T16:00Z", "2024/1/1 12:00"], None),
        (["2024-07-01 16:00 UTC", "2024-01-01T12:00-05:00"], None),
        (["01.07.2024 12", "01.01.2024 12"], "%d.%m.%Y %H"),
        ([datetime(2024, 7, 1, 12), datetime(2024, 1, 1, 12)], None),
        ([datetime(2024, 7, 1, 16, tzinfo=UTC), datetime(2024, 1, 1, 17, tzinfo=UTC)], None),
        ([1719849600, 1704128400], None),
    ],
)
def test_a_time_with_no_zone_is_in_the_jobs(column, pattern):
    moments, reasons = times.parse(
        pa.array(column), Spelling(time_format=pattern, timezone="America/New_York")
    )
    assert not reasons
    assert list(map(times.iso, moments.tolist())) == [
        "2024-07-01T16:00:00Z",
        "2024-01-01T17:00:00Z",
    ]


@pytest.mark.parametrize("windows", ["--window 1d --cumulative", "--window 2d --every 1d"])
def test_local_days_add_up_and_slide(command, windows):
    zone = ZoneInfo("Europe/Oslo")
    seconds = 1_711_670_400 + 1800 * np.arange(200)  # the clocks went forward on the third day
    write_parquet("in.parquet", t=seconds, x=seconds % 7)
    flags = "--k 1 --time-column t --timezone Europe/Oslo", windows
    results = command.results("kmeans", "in.parquet", *" ".join(flags).split())
    by_day = Counter(datetime.fromtimestamp(at, zone).date() for at in seconds.tolist())
    assert len(results) == len(by_day) + ("--every" in windows)
    for result in results:
        end = datetime.fromisoformat(result["window_end"]).astimezone(zone)
        reach = 2 if "--every" in windows else 99
        assert (end.hour, end.minute) == (0, 0)
        assert result["count"] == sum(
            n for d, n in by_day.items() if 0 < (end.date() - d).days <= reach
        )
    assert "2024-04-01" in command("kmeans", "in.parquet", *" ".join(flags).split())
    assert "'Europe/Oslo'" in command.error(
        "kmeans", "in.parquet", "--k=1", "--timezone=Europe/Olso"
    )
