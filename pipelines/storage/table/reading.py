"""Choosing some of the table's rows, and adding them up."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from pointsketch.pipelines.storage.table import ranges, specs, state
from pointsketch.pipelines.storage.table.commits import Commit, Row
from pointsketch.pipelines.storage.table.guides import Guides
from pointsketch.pipelines.storage.table.ranges import ALL_TIME, During
from pointsketch.pipelines.storage.table.state import Stored
from pointsketch.sketches import InputError, KMeansSketch, Sketch
from pointsketch.sketches.toolkit import grow, without_guide
from pointsketch.transforms.rows import Interval, listing

T = TypeVar("T")

_MOST_TRIES = 20


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows of one problem that a question is about."""

    guides: Guides
    rows: list[Stored]
    span: Interval
    timezone: str | None

    @property
    def doubts(self) -> list[str]:
        return list(ranges.doubts([stored.row for stored in self.rows], self.span))


@dataclass(frozen=True)
class Question:
    folder: str
    problem: str | None = None
    during: During = None
    keys: Sequence[str] | str | None = None


def read(question: Question, use: Callable[[Selection], T]) -> T:
    """What `use` makes of the rows. It starts again if a commit to their range comes meanwhile."""
    folder = question.folder
    for _ in range(_MOST_TRIES):
        listed = Commit.all_in(folder)
        try:
            found = use(_selection(question, listed))
        except (FileNotFoundError, InputError):
            if listed == Commit.all_in(folder):
                raise
            continue
        later = set(Commit.all_in(folder)) - set(listed)
        span = ranges.parse(question.during, _timezone(listed))
        if not any(commit.start < span[1] and commit.end > span[0] for commit in later):
            return found
    raise InputError(f"{folder} keeps changing in that range; leave its last window out")


class KeyTotals:
    """Sketches that are added key by key, and across keys last of all.

    A key's deletes find their inserts only under its own guide, which may not be another's.
    """

    def __init__(self, guides: Guides, rows: Iterable[tuple[Row, bytes]] = ()) -> None:
        self._guides = guides
        self._by_key: dict[str | None, Sketch[Any]] = {}
        grows = isinstance(guides.like, KMeansSketch)
        for row, data in rows:
            self._add(row.key if grows else None, sketch_of(guides, row, data))

    def empty(self) -> "KeyTotals":
        return KeyTotals(self._guides)

    def __iadd__(self, other: "KeyTotals") -> Self:
        for key, sketch in other._by_key.items():
            self._add(key, sketch)
        return self

    def total(self) -> Sketch[Any]:
        total = without_guide(self._guides.like) if self._by_key else self._guides.like.empty()
        for sketch in self._by_key.values():
            total += sketch
        grow(total)
        return total

    def _add(self, key: str | None, sketch: Sketch[Any]) -> None:
        self._by_key.setdefault(key, sketch.empty()).__iadd__(sketch)


def sketch_of(guides: Guides, row: Row, data: bytes) -> Sketch[Any]:
    try:
        return guides.opened(data)
    except InputError as error:
        raise InputError(f"the row for {state.spelt((row.start, row.end))}: {error}") from None


def _selection(question: Question, listed: list[Commit]) -> Selection:
    folder, during, keys = question.folder, question.during, question.keys
    if not listed:
        raise InputError(f"{folder} is no table of sketches, or is empty")
    problem, timezone = specs.chosen_problem(folder, question.problem), _timezone(listed)
    span = ranges.parse(during, timezone)
    found = [stored for stored in state.live_rows(listed, span) if stored.row.problem == problem]
    if not found:
        whole = min(commit.start for commit in listed), max(commit.end for commit in listed)
        raise InputError(f"the table has nothing in that range; it spans {state.spelt(whole)}")
    if keys is not None:
        wanted = {keys} if isinstance(keys, str) else set(map(str, keys))
        _refuse_unknown(wanted, found, listed)
        found = [stored for stored in found if stored.row.key in wanted]
    rows = [stored.row for stored in found]
    ranges.refuse_cuts(rows, span)
    state.check_windows(rows)
    if other := next((row for row in rows if row.spec != rows[0].spec), None):
        windows = (state.spelt((row.start, row.end)) for row in (rows[0], other))
        raise InputError(
            f"the sketches for {' and '.join(windows)} have different specs, so they cannot be "
            "added; run one of those jobs again"
        )
    like = specs.load(folder, problem, rows[0].spec) if rows else specs.by_problem(folder)[problem]
    return Selection(Guides(folder, problem, like), found, span, timezone)


def _refuse_unknown(wanted: set[str], found: list[Stored], listed: list[Commit]) -> None:
    if missing := wanted - {stored.row.key for stored in found}:
        known = {row.key for row, _ in state.live_rows(listed, ALL_TIME) if row.key is not None}
        if unknown := missing - known:
            hint = f"its keys are {listing(sorted(known), 12)}" if known else "it has no keys"
            raise InputError(f"the table has no key {min(unknown)!r}; {hint}")


def _timezone(listed: list[Commit]) -> str | None:
    """The clock of the latest commit's windows."""
    if not listed:
        return None
    with listed[-1].opened() as file:
        return file.rows[0].timezone
