"""What a job over files does to the windows that the table has rows for already.

Each row knows which inputs it came from, how many rows they gave and from when to when. That tells
a window that is run again from a few stragglers, and both from a part of a window, which could
neither replace the stored rows nor be added to them.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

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

_ADD = Setting("add_to_table")


@dataclass
class Arrival:
    """What becomes of a job's rows."""

    rows: dict[RowSlot, Row] = field(default_factory=dict)
    """Those to be stored. An addition names only the inputs that its slot does not have yet."""
    notices: list[Notice] = field(default_factory=list)


class _Window:
    """A job's rows for one problem and window, beside the stored rows of all keys."""

    def __init__(self, new: list[Row], stored: list[Row]) -> None:
        self.new, self.stored, self.span = new, stored, new[0].window
        slots = {row.slot for row in new}
        self.met = [row for row in stored if row.slot in slots]
        self.others = [row for row in stored if row.slot not in slots]
        self.ours = [part for row in new for part in row.contributions]
        self.theirs = [part for row in self.met for part in row.contributions if not part.is_added]
        self.size, self.replaced = _size(new), _size(self.met)

    @property
    def reads_all_again(self) -> bool:
        digests = {part.digest for part in self.ours}
        return bool(self.theirs) and all(part.digest in digests for part in self.theirs)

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


def arrival_of(new: Sequence[Row], stored: Sequence[Row], add: bool) -> Arrival:
    """The `new` rows know their inputs. Raises `InputError` if they hold just part of a window."""
    found, windows = Arrival(), _windows(new, stored)
    late = windows if add else list(_straggling(windows))
    renamed = set[str]()
    for window in late:
        before = defaultdict[RowSlot, list[Row]](list)
        for row in window.met:
            before[row.slot].append(row)
        for row in window.new:
            theirs = [part for old in before[row.slot] for part in old.contributions]
            fresh = _not_among(row.contributions, theirs)
            known = {part.input for part in row.contributions if part not in fresh}
            renamed |= known - {part.input for part in theirs}
            if fresh:
                doubt = _has_grown if add else _overlaps
                is_blind = not add and any(not old.contributions for old in before[row.slot])
                parts = (replace(p, may_repeat=is_blind or doubt(p, theirs)) for p in fresh)
                found.rows[row.slot] = _as_addition(row, parts)
    anew = [window for window in windows if window not in late]
    is_rerun = all(window.met and window.reads_the_same_paths for window in anew)
    for window in anew:
        _refuse_a_part(window, is_rerun)
        found.rows |= {row.slot: row for row in window.new}
    found.notices += _about_replacing(anew)
    if added := [w for w in late if not add and any(row.slot in found.rows for row in w.new)]:
        found.notices.append(_about_stragglers(added))
    if doubted := [row for row in found.rows.values() if add and _may_repeat(row)]:
        found.notices.append(about_repeats(doubted))
    if renamed:
        found.notices.append(_about_copies(renamed))
    return found


def _windows(new: Sequence[Row], stored: Sequence[Row]) -> list[_Window]:
    groups = defaultdict[tuple[str, Interval], tuple[list[Row], list[Row]]](lambda: ([], []))
    for side, rows in enumerate((new, stored)):
        for row in rows:
            groups[row.problem, row.window][side].append(row)
    return [_Window(*sides) for sides in groups.values() if sides[0]]


def _straggling(windows: Sequence[_Window]) -> Iterator[_Window]:
    """Those whose rows are few, both for the job and for what the table has there."""
    sizes = {window.span: window.size for window in windows}.values()
    largest, total = max(sizes, default=0), sum(sizes)
    for window in windows:
        beside_all_keys = window.size <= _FEW * min(largest, _size(window.stored))
        beside_its_keys = window.size <= _FEW * min(total, window.replaced)
        if (beside_all_keys or beside_its_keys) and not window.reads_all_again:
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
        parts = [p for row in window.met for p in row.contributions if p.digest not in digests]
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


def _about_stragglers(windows: Sequence[_Window]) -> Notice:
    return Notice(
        "table-stragglers",
        f"the input has only a few rows in {spelt_all(w.span for w in windows)}, so they were "
        "added to the stored ones and do not replace them",
        "give late rows a job of their own, with ",
        _ADD,
    )


def _about_copies(inputs: Iterable[str]) -> Notice:
    return Notice(
        "table-input-known",
        f"the table has the very rows of {listing(sorted(inputs), 3)} from an input of another "
        "name, so they were not added again",
        "if both count, run one job on all the rows of that time",
    )


def _as_addition(row: Row, parts: Iterable[Contribution]) -> Row:
    row = row.having(replace(part, is_added=True) for part in parts)
    digests = sorted((part.digest, part.input) for part in row.contributions)
    return replace(row, addition=addition_name(repr(digests).encode()))


def _not_among(ours: list[Contribution], theirs: list[Contribution]) -> list[Contribution]:
    """Each of theirs stands for one of ours with the same rows, by choice that of its own path."""
    left, paths, fresh = Counter(p.digest for p in theirs), {p.input for p in theirs}, []
    for part in sorted(ours, key=lambda part: part.input not in paths):
        left[part.digest] -= 1
        if left[part.digest] < 0:
            fresh.append(part)
    return fresh


def _overlaps(part: Contribution, theirs: Sequence[Contribution]) -> bool:
    """Whether its times leave it open that some of its rows are among theirs."""
    own, spans = _times([part]), (_times([other]) for other in theirs)
    return any(not own or not span or (own[0] <= span[1] and span[0] <= own[1]) for span in spans)


def _has_grown(part: Contribution, theirs: Sequence[Contribution]) -> bool:
    """Whether it looks like an input that was stored before, and has been changed since."""
    return any(old.begins_like(part) and old.digest != part.digest for old in theirs)


def _may_repeat(row: Row) -> bool:
    return any(part.may_repeat for part in row.contributions)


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
