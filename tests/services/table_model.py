"""A table under random daily jobs and their slips, beside a plain list of its rows."""

import copy
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pointsketch.pipelines import SketchTable
from pointsketch.pipelines.storage import files
from pointsketch.sketches import InputError

DAY, DAYS, KEYS = 86_400, 5, "ab"
START = 1_769_731_200 - 9 * 3600
"""Midnight in Tokyo on 30 January 2026, so that the days cross the end of a month."""

FLAGS = (
    "--time-column=t",
    "--window=1d",
    "--timezone=Asia/Tokyo",
    "--key-column=k",
    "--op-column=op",
)
WRONG = "--window=1h", "--timezone=UTC", "--key-column=op", "--primary-key=x"


class Killed(BaseException):
    pass


def during(first, stop):
    return "/".join(str(np.datetime64("2026-01-30") + day) for day in (first, stop))


class Model:
    """`held` has, for each key and day, the signed values that each file gave it."""

    def __init__(self, command, folder, flags, seed):
        self.command, self.folder, self.flags = command, folder, flags
        self.random, self.held, self.late, self.made = np.random.default_rng(seed), {}, {}, 0
        self.home = Path(f"inputs-{seed}")
        (self.home / "late").mkdir(parents=True)

    def play(self, steps, monkeypatch):
        self.store(self.file(self.whole_day(0)), *FLAGS)
        self.replace(self.last, 0)
        acts = [getattr(self, name) for name in dir(self) if name.startswith("act_")]
        for act in self.random.permutation(np.resize(acts, steps)):
            before, lives = copy.deepcopy(self.held), self.random.choice([-1, -1, *range(1, 7)])
            with monkeypatch.context() as patch:
                self.kill_after(lives, patch)
                try:
                    act()
                except Killed:  # which leaves all of the step, or none
                    if self.found(0, DAYS, None) != self.expected(0, DAYS, None):
                        self.held = before
            self.check()
        self.act_compact()
        self.check()
        listed = [pd.read_parquet(files.open_binary(path)) for path in self.parquet()]
        assert sorted(n for rows in listed for n in rows["count"]) == sorted(
            sum(sign for rows in own.values() for _, sign in rows) for own in self.held.values()
        )

    def parquet(self):
        return [path for path in files.inside(self.folder) if path.endswith(".parquet")]

    def kill_after(self, lives, patch):
        left = [lives]

        def mortal(act, path):
            left[0] -= path.startswith(files.absolute(self.folder))
            if left[0] == 0:
                raise Killed
            return act(path)

        for name in "create", "delete":
            patch.setattr(files, name, partial(mortal, getattr(files, name)))

    def check(self):
        first = int(self.random.integers(DAYS))
        some = first, int(self.random.integers(first, DAYS)) + 1, self.random.choice([*KEYS])
        for question in (0, DAYS, None), some:
            assert self.found(*question) == self.expected(*question)

    def expected(self, first, stop, key):
        slots = [s for s in self.held if first <= s[1] < stop and key in (None, s[0])]
        rows = [row for slot in slots for own in self.held[slot].values() for row in own]
        count, total = sum(sign for _, sign in rows), sum(x * sign for x, sign in rows)
        return count, pytest.approx(total, rel=1e-6)

    def found(self, first, stop, key):
        try:
            sketch = SketchTable(self.folder).total(during(first, stop), key).sketch
        except InputError as error:
            if any(word in str(error) for word in ("nothing in", "no key", "is empty")):
                return 0, 0
            raise
        return sketch.count, sketch.count and sketch.count * sketch.kmeans(1).centers[0, 0]

    def rows(self, day, seconds, op="insert"):
        keys = np.resize([*KEYS], len(seconds))
        values = self.random.integers(1, 10**6, len(seconds))
        return pd.DataFrame({"t": START + day * DAY + seconds, "k": keys, "x": values, "op": op})

    def whole_day(self, day):
        return self.rows(day, np.linspace(0, DAY - 1, self.random.integers(60, 80)).astype(int))

    def some_day(self, stop=DAYS):
        """One for which both keys have the rows of a whole day, if there is any."""
        whole = [d for d in range(stop) if all("day" in self.held.get((k, d), ()) for k in KEYS)]
        return int(self.random.choice(whole)) if whole else None

    def file(self, *frames, folder=""):
        self.made, self.last = self.made + 1, pd.concat(frames)
        self.last.to_csv(path := self.home / folder / f"{self.made}.csv", index=False)
        return path

    def words(self, path, *more):
        table = f"--sketch-table={self.folder}"
        return "kmeans", path, "--k=1", "--columns=x", table, *more, *self.flags

    def store(self, path, *more):
        """Each of the table's flags may be forgotten."""
        self.command(*self.words(path, *self.random.permutation(FLAGS)[: self.made % 6], *more))

    def put(self, rows, source):
        for (key, day), own in rows.groupby(["k", (rows["t"] - START) // DAY]):
            signs = np.where(own["op"] == "insert", 1, -1).tolist()
            self.held.setdefault((key, day), {})[source] = list(zip(own["x"], signs, strict=True))

    def replace(self, rows, day):
        self.held |= {(key, day): {} for key in KEYS}
        self.put(rows, "day")

    def act_run_a_day(self):
        self.replace(rows := self.whole_day(day := int(self.random.integers(DAYS))), day)
        self.store(self.file(rows))

    def act_run_a_day_with_stragglers(self):
        if (day := self.some_day(DAYS - 1)) is not None:
            rows, late = self.whole_day(day + 1), self.rows(day, self.random.integers(0, DAY, 3))
            self.replace(rows, day + 1)
            self.put(late, self.made)
            self.store(self.file(rows, late))
            assert "only some of the rows" in self.command.err

    def act_run_an_overlapping_part(self):
        if (day := self.some_day(DAYS - 1)) is not None:
            path = self.file(self.whole_day(day)[30:], self.whole_day(day + 1))
            assert "only a part" in self.command.error(*self.words(path))

    def act_add_the_late_folder_with_one_more_file(self):
        rows = self.rows(int(self.random.integers(DAYS)), self.random.integers(0, DAY, 3))
        self.late[self.file(rows, folder="late")] = rows
        for path, own in self.late.items():
            self.put(own, path)
        self.store(self.home / "late", "--add-to-table")

    def act_erase(self):
        if (day := self.some_day()) is not None:
            own = self.held["a", day]
            gone = {x for rows in own.values() for x, sign in rows if sign < 0}
            value = next(x for x, _ in own["day"] if x not in gone)
            self.put(rows := self.rows(day, np.array([7]), "delete").assign(x=value), self.made)
            self.store(self.file(rows), "--add-to-table")

    def act_give_a_wrong_flag(self):
        flag = self.random.choice(WRONG)
        error = self.command.error(*self.words(self.file(self.whole_day(0)), flag))
        assert flag.partition("=")[0] in error

    def act_drop(self):
        day, key = int(self.random.integers(DAYS)), self.random.choice([None, "b"])
        key = key if any(slot[0] == key for slot in self.held) else None
        for slot in [(key, day)] if key else [(each, day) for each in KEYS]:
            with suppress(KeyError):
                del self.held[slot]
        keys = [f"--keys={key}"] if key else []
        self.command("drop", self.folder, "--during", during(day, day + 1), *keys, *self.flags)

    def act_compact(self):
        self.command("compact", self.folder, *self.flags)
