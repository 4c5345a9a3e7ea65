"""Dropping rows, and rewriting a table so that its files hold only what counts.

Each step is a commit, so either may be killed at any point, or run beside a job.
"""

import json
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import index, ranges, reading, specs, state
from pointsketch.pipelines.storage.table.commits import Commit, Scope, Spool
from pointsketch.pipelines.storage.table.guides import Guides
from pointsketch.pipelines.storage.table.reading import Question
from pointsketch.pipelines.storage.table.rows import Row
from pointsketch.pipelines.storage.table.state import Stored, View
from pointsketch.sketches import InputError, KMeansSketch
from pointsketch.sketches.toolkit import fixed_part, to_bare_bytes
from pointsketch.transforms.rows import times

_DAY = 86_400 * times.SECOND

_SETTLED = _DAY
"""No writer is taken to be at work on a commit, or to try a pane again, after this long."""

_QUIET_SECONDS = 10
"""A writer that stalls for longer in the middle of a file loses it, and stores nothing."""

PANE = "pane "
"""How the name of an addition begins that its stream may yet replace."""

_MERGED = "merged"
"""The name of the sum of a slot's additions, if it has nothing else."""


def drop(question: Question) -> int:
    """Remove the rows, of every problem unless one is named. Returns how many slots it emptied."""
    folder = question.folder
    if question.during is None and question.keys is None:
        raise InputError("name a range or some keys to drop; to drop all, delete the folder")
    problems = _problems_of(folder, question.problem)
    clocks = {specs.settings_of(folder, problem).get("timezone") for problem in problems}
    if len(spans := {ranges.parse(question.during, clock) for clock in clocks}) > 1:
        raise InputError("the table's problems have different clocks; name one as the problem")
    view = View.of(folder, Scope(span := spans.pop()))
    in_range = [stored for stored in view.live if stored.row.problem in problems]
    rows = [row for row, _ in reading.chosen(folder, in_range, span, question.keys)]
    if rows:
        view.append([], [], rows)
    view.renewed().tidy()
    if question.during is None:
        for problem in problems:
            _guides_of(folder, problem).forget(row.key for row in rows)
    return len({row.slot for row in rows})


def compact(folder: str) -> None:
    """Leave one row for each slot, in one file for each day on which windows start."""
    guides = {problem: _guides_of(folder, problem) for problem in _problems_of(folder, None)}
    index.make_whole(folder)
    for _ in range(state.MOST_TRIES):
        try:
            _rewrite(View.of(folder, Scope()), guides)
            view = View.of(folder, Scope())
            view.tidy()
            _sweep(view, guides)
        except FileNotFoundError:  # a writer has replaced some rows
            continue
        return
    raise state.keeps_changing(folder)


def _rewrite(view: View, guides: dict[str, Guides]) -> None:
    days, days_of = defaultdict[int, list[Stored]](list), defaultdict[Commit, set[int]](set)
    for stored in view.live:
        days[day := stored.row.start // _DAY].append(stored)
        days_of[stored.commit].add(day)
    for day, own in days.items():
        is_one_file = {commit for _, commit in own} == {own[0].commit}
        if is_one_file and days_of[own[0].commit] == {day} and len(list(_sums(own))) == len(own):
            continue
        with Spool.of(state.sketches_of(own)) as parts:
            sums = (_merged(each, parts, guides[each[0].row.problem]) for each in _sums(own))
            with Spool.of(sums) as spool:
                view.append(spool.rows, map(spool.data, spool.rows))


def _sums(rows: Sequence[Stored]) -> Iterator[list[Stored]]:
    """The rows that are to become one."""
    for _, each in groupby(rows, lambda stored: stored.row.slot):
        own = sorted(each, key=lambda stored: stored.place)
        panes = [stored for stored in own if (stored.row.addition or "").startswith(PANE)]
        if any(not _is_settled(stored.place) for stored in panes):
            yield from ([stored] for stored in own)
        else:
            yield own


def _merged(parts: list[Stored], spool: Spool, guides: Guides) -> tuple[Row, bytes]:
    """It takes the place of the first of its parts, so a job that comes meanwhile still counts."""
    rows = [stored.row for stored in parts]
    first = replace(rows[0], origin=parts[0].place)
    if len(rows) == 1:
        return first, spool.data(rows[0])
    sketches = (reading.sketch_of(guides, row, spool.data(row)) for row in rows)
    total = fixed_part(sketch := next(sketches)).__iadd__(sketch)
    for sketch in sketches:
        total += sketch
    names = {name for row in rows for name in (row.addition, *row.merged_names) if name}
    row = replace(
        first.having(part for row in rows for part in row.contributions),
        count=total.count,
        complete=all(row.complete for row in rows),
        addition=first.addition and _MERGED,
        rejected=sum(row.rejected for row in rows),
        merged=json.dumps(sorted(names - {_MERGED})),
    )
    return row, to_bare_bytes(total, canonical=True, like=total)


def _sweep(view: View, guides: dict[str, Guides]) -> None:
    """Remove what killed writers left, the drops that have done their work, and idle stages."""
    folder = view.folder
    for commit, listing in view.listings.items():
        if not (listing and listing.rows) and _is_settled(commit.place):
            index.remove(commit)
    for place in folder, files.join(folder, "_guides"):
        for path in files.inside(place, "."):
            if path.endswith(".part") and _is_abandoned(path):
                files.delete(path)
    specs.forget_unused(folder, view.rows)
    for problem, own in guides.items():
        if isinstance(own.like, KMeansSketch):
            own.sweep(_stored_sketches(folder, problem))


def _is_abandoned(path: str) -> bool:
    """Waits until the unfinished file has gone, or has not been written to for a while."""
    try:
        while abs(time.time() - files.modified(path)) < _QUIET_SECONDS:
            time.sleep(_QUIET_SECONDS / 100)
    except FileNotFoundError:
        return False
    return True


def _stored_sketches(folder: str, problem: str) -> Iterator[bytes]:
    rows = (stored for stored in View.of(folder, Scope()).live if stored.row.problem == problem)
    yield from (data for _, data in state.sketches_of(rows))


def _is_settled(place: str) -> bool:
    return int(place.partition("_")[0]) < times.now() - _SETTLED


def _problems_of(folder: str, problem: str | None) -> list[str]:
    names = list(specs.names_in(folder))
    return names if names and problem is None else [specs.chosen_problem(folder, problem)]


def _guides_of(folder: str, problem: str) -> Guides:
    return Guides(folder, problem, specs.by_problem(folder)[problem])
