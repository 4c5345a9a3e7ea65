"""What a job over files does to the windows that the table has rows for already.

Each row knows which inputs it came from, how many rows they gave and from when to when. That tells
a window that is run again from a few stragglers, and both from a part of a window, which could
neither replace the stored rows nor be added to them.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from pointsketch.pipelines.storage.table.doubts import about_repeats
from pointsketch.pipelines.storage.table.ranges import spelt, spelt_all
from pointsketch.pipelines.storage.table.rows import Contribution, Row, RowSlot
from pointsketch.pipelines.storage.table.writing import addition_name
from pointsketch.sketches import InputError, Notice
from pointsketch.sketches.toolkit import Setting
from pointsketch.transforms.rows import Interval, listing

_FEW, _MOST = 0.1, 0.5
"""Stragglers are at most a tenth of a window's rows, and a rerun has at least half of them. These
are round numbers: a job is told of whatever it loses or doubles, on either side of each."""

_GAPS = 4
"""A rerun's times may fall short of the stored ones by a tenth of their span, or by this many mean
gaps between rows. Two uniform samples differ by more at one end about once in a hundred times."""

_STRAYS = 0.02
"""A window with no rows yet still lacks its own job, if this one has at most such a share there and
nearly all the rest in one later window. An hour that a time zone moves is twice as much."""

_ODDS = 10_000
"""Rows are taken to be others than the stored ones if their times would lie so apart only once in
this many reruns."""

_ADD = Setting("add_to_table")

_Doubt = Callable[[Contribution, Sequence[Row]], bool]


class Arrival(NamedTuple):
    """What becomes of a job's rows."""

    rows: dict[RowSlot, Row]
    """Those to be stored. An addition names only the inputs that its slot does not have yet."""
    notices: list[Notice]


class _Window:
    """A job's rows for one problem and window, beside the stored rows of all keys."""

    def __init__(self, new: list[Row], stored: list[Row]) -> None:
        self.new, self.stored, self.span = new, stored, new[0].window
        slots = {row.slot for row in new}
        self.met = [row for row in stored if row.slot in slots]
        self.others = [row for row in stored if row.slot not in slots]
        self.ours = _parts(new)
        self.theirs = [part for part in _parts(self.met) if not part.is_added]
        self.size, self.replaced = _size(new), _size(self.met)

    @property
    def reads_all_again(self) -> bool:
        digests = {part.digest for part in self.ours}
        return bool(self.theirs) and all(part.digest in digests for part in self.theirs)

    @property
    def goes_on(self) -> bool:
        """Whether it is one of several parts that make the window up, as a file cut at noon is."""
        digests, ours, theirs = (
            {p.digest for p in self.theirs},
            _times(self.ours),
            _times(self.theirs),
        )
        if all(part.digest in digests for part in self.ours):
            return any(part.goes_on for part in self.theirs) and not self.reads_all_again
        if not ours or not theirs or ours[0] == ours[1] or theirs[0] == theirs[1]:
            return False
        orders = math.comb(self.size + self.replaced, min(self.size, self.replaced, 20))
        return (ours[0] >= theirs[1] or theirs[0] >= ours[1]) and orders >= 2 * _ODDS

    @property
    def reads_the_same_paths(self) -> bool:
        return {part.input for part in self.theirs} <= {part.input for part in self.ours}

    @property
    def shortfall(self) -> float:
        """By what share of their span the stored times reach beyond the job's, at either end."""
        ours, theirs = _times(self.ours), _times(self.theirs)
        if not ours or not theirs or theirs[0] == theirs[1]:
            return 0
        return max(ours[0] - theirs[0], theirs[1] - ours[1], 0) / (theirs[1] - theirs[0])

    @property
    def is_whole(self) -> bool:
        covers = self.shortfall <= max(_FEW, _GAPS / max(self.size, 1))
        return covers and self.size >= _MOST * self.replaced


def arrival_of(new: Sequence[Row], stored: Sequence[Row], add: bool, is_first: bool) -> Arrival:
    """The `new` rows know their inputs. Raises `InputError` if they hold just part of a window."""
    windows = _windows(new, stored)
    if add:
        rows = [row for window in windows for row in _additions(window, _has_grown, is_late=True)]
        doubted = [row for row in rows if any(part.may_repeat for part in row.contributions)]
        notices = [about_repeats(doubted)] if doubted else []
        return Arrival({row.slot: row for row in rows}, [*notices, *_about_copies(windows)])
    going_on = {window for window in windows if window.goes_on}
    late = set() if is_first else set(_straggling(windows)) - going_on
    rows = [row for w in going_on | late for row in _additions(w, _overlaps, is_late=w in late)]
    notices = [_about_stragglers(rows)] if rows else []
    anew = [window for window in windows if window not in going_on and window not in late]
    is_rerun = all(window.met and window.reads_the_same_paths for window in anew)
    for window in anew:
        _refuse_a_part(window, is_rerun)
        rows += window.new
    return Arrival({row.slot: row for row in rows}, [*notices, *_about_replacing(anew)])


def _additions(window: _Window, may_repeat: _Doubt, is_late: bool) -> Iterator[Row]:
    """The window's rows, each with just the inputs that its slot lacks, if there are any."""
    before = defaultdict[RowSlot, list[Row]](list)
    for row in window.met:
        before[row.slot].append(row)
    for row in window.new:
        if fresh := _not_among(row.contributions, _parts(before[row.slot])):
            identity = sorted((part.digest, part.input) for part in fresh)
            parts = (
                replace(
                    part,
                    is_added=is_late,
                    goes_on=not is_late,
                    may_repeat=may_repeat(part, before[row.slot]),
                )
                for part in fresh
            )
            yield replace(row.having(parts), addition=addition_name(repr(identity).encode()))


def _windows(new: Sequence[Row], stored: Sequence[Row]) -> list[_Window]:
    groups = defaultdict[tuple[str, Interval], tuple[list[Row], list[Row]]](lambda: ([], []))
    for side, rows in enumerate((new, stored)):
        for row in rows:
            groups[row.problem, row.window][side].append(row)
    return [_Window(*sides) for sides in groups.values() if sides[0]]


def _straggling(windows: Sequence[_Window]) -> Iterator[_Window]:
    """Those whose rows are few, both for the job and for what the table has there."""
    sizes = {window.span: window.size for window in windows}
    largest, total = max(sizes.values(), default=0), sum(sizes.values())
    main = {span for span, size in sizes.items() if size >= (1 - _FEW) * total}
    for window in windows:
        beside_all_keys = window.size <= _FEW * min(largest, _size(window.stored))
        beside_its_keys = window.size <= _FEW * min(total, window.replaced)
        is_stray = window.size <= _STRAYS * total and any(window.span < span for span in main)
        is_stray &= not _size(window.stored)
        if (beside_all_keys or beside_its_keys or is_stray) and not window.reads_all_again:
            yield window


def _refuse_a_part(window: _Window, is_rerun: bool) -> None:
    is_corrected = is_rerun and window.theirs and window.size > _FEW * window.replaced
    if not (window.reads_all_again or window.is_whole or is_corrected):
        raise InputError(
            f"the input has {window.size:,} rows in {spelt(window.span)}, which look like only a "
            f"part of it beside the {window.replaced:,} that the table has{_from(window.theirs)}, "
            "so nothing was stored. If they are new, give --add-to-table. If the inputs overlap, "
            "run one job on both, with --id-column. To replace the window all the same, first "
            "remove it with `pointsketch drop`"
        )


def _about_replacing(windows: Sequence[_Window]) -> Iterator[Notice]:
    lossy, lost = [], list[Contribution]()
    for window in windows:
        digests, paths = {p.digest for p in window.ours}, {p.input for p in window.ours}
        parts = [p for p in _parts(window.met) if p.digest not in digests]
        unread = [part for part in parts if part.input not in paths]
        has_shrunk = window.size < window.replaced or window.shortfall > 0
        # Few rows from another input were stragglers that came before their window's own job.
        were_strays = any(p.rows <= _FEW * window.size or p.first is None for p in unread)
        were_added = any(part.is_added for part in parts) or any(
            row.addition and not row.contributions for row in window.met
        )
        if were_added or were_strays or (has_shrunk and not window.reads_all_again):
            lossy.append(window)
            lost += parts
    if lossy:
        yield Notice(
            "table-rows-replaced",
            f"in {spelt_all(w.span for w in lossy)} this input replaces rows{_from(lost)} that it "
            "may not have",
            "if those still count, store them again with ",
            _ADD,
        )
    if kept := sorted({repr(row.key) for window in windows for row in window.others}):
        yield Notice(
            "table-keys-kept",
            f"in these windows the table keeps its rows for {listing(kept, 12)}, which this input "
            "lacks",
            "drop them if they no longer count",
        )


def _about_stragglers(rows: Sequence[Row]) -> Notice:
    return Notice(
        "table-stragglers",
        f"the input has only some of the rows of {spelt_all(row.window for row in rows)}, so they "
        "were added there and replace nothing",
        "give late rows a job of their own, with ",
        _ADD,
    )


def _about_copies(windows: Sequence[_Window]) -> Iterator[Notice]:
    copies = set[str]()
    for window in windows:
        theirs = {(part.digest, part.input) for part in _parts(window.met)}
        unknown = [part for part in window.ours if (part.digest, part.input) not in theirs]
        digests = {digest for digest, _ in theirs}
        copies |= {part.input for part in unknown if part.digest in digests}
    if copies:
        yield Notice(
            "table-input-known",
            f"the table has the very rows of {listing(sorted(copies), 3)} from an input of another "
            "name, so they were not added again",
            "if both count, run one job on all the rows of that time",
        )


def _not_among(ours: list[Contribution], theirs: list[Contribution]) -> list[Contribution]:
    """Each of theirs stands for one of ours with the same rows, by choice that of its own path."""
    left, paths, fresh = Counter(p.digest for p in theirs), {p.input for p in theirs}, []
    for part in sorted(ours, key=lambda part: part.input not in paths):
        left[part.digest] -= 1
        if left[part.digest] < 0:
            fresh.append(part)
    return fresh


def _overlaps(part: Contribution, stored: Sequence[Row]) -> bool:
    """Whether its times leave it open that some of its rows are among those that are stored."""
    own, spans = _times([part]), [_times([other]) for other in _parts(stored)]
    spans += [None for row in stored if not row.contributions]
    return any(not own or not span or (own[0] <= span[1] and span[0] <= own[1]) for span in spans)


def _has_grown(part: Contribution, stored: Sequence[Row]) -> bool:
    """Whether it looks like an input that was stored before, and has been changed since."""
    return any(old.begins_like(part) and old.digest != part.digest for old in _parts(stored))


def _parts(rows: Iterable[Row]) -> list[Contribution]:
    return [part for row in rows for part in row.contributions]


def _size(rows: Iterable[Row]) -> int:
    """How many rows of input they were made of, but for what was added later."""
    size = 0
    for row in rows:
        if parts := row.contributions:
            size += sum(part.rows for part in parts if not part.is_added)
        elif row.addition is None:
            size += abs(row.count)
    return size


def _times(parts: Iterable[Contribution]) -> Interval | None:
    moments = [at for part in parts for at in (part.first, part.last) if at is not None]
    return (min(moments), max(moments)) if moments else None


def _from(parts: Iterable[Contribution]) -> str:
    inputs = sorted({part.input for part in parts})
    return f" from {listing(inputs, 3)}" if inputs else ""
