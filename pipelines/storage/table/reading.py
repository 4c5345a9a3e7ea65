"""Choosing some of the table's rows, and adding them up."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Self

from pointsketch.pipelines.storage.table import index, ranges, specs, state
from pointsketch.pipelines.storage.table.commits import Scope, Spool
from pointsketch.pipelines.storage.table.doubts import Doubts
from pointsketch.pipelines.storage.table.guides import Guides
from pointsketch.pipelines.storage.table.ranges import During, spelt
from pointsketch.pipelines.storage.table.rows import Row
from pointsketch.pipelines.storage.table.state import Stored, View
from pointsketch.sketches import InputError, KMeansSketch, Sketch
from pointsketch.sketches.toolkit import grow, without_guide
from pointsketch.transforms.rows import Interval, listing


@dataclass(frozen=True)
class Question:
    folder: str
    problem: str | None = None
    during: During = None
    keys: Sequence[str] | str | None = None
    timezone: str | None = None
    """The clock of `during`. By default it is the table's."""


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows of one problem that a question is about."""

    guides: Guides
    rows: list[Stored]
    span: Interval
    timezone: str | None
    doubts: Doubts


@contextmanager
def fetched(question: Question) -> Iterator[tuple[Selection, Spool]]:
    """The rows with their sketches, as they stood at one moment. No file is opened for long."""
    for _ in range(state.MOST_TRIES):
        selection = select(question)
        with ExitStack() as stack:
            try:
                spool = stack.enter_context(Spool.of(state.sketches_of(selection.rows)))
            except FileNotFoundError:  # a writer has replaced some of them
                continue
            yield selection, spool
            return
    raise state.keeps_changing(question.folder)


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

    def total(self, grown: bool = True) -> Sketch[Any]:
        """Unless it is `grown`, it keeps whole all the rows that its sketches do."""
        total = without_guide(self._guides.like) if self._by_key else self._guides.like.empty()
        for sketch in self._by_key.values():
            total += sketch
        if grown:
            grow(total)
        return total

    def _add(self, key: str | None, sketch: Sketch[Any]) -> None:
        if key not in self._by_key:
            self._by_key[key] = sketch.empty()
        self._by_key[key] += sketch


def sums_before(question: Question, moment: int, span: int) -> dict[Interval, Sketch[Any]]:
    """The sum for each stored window that reaches into the `span` before a moment, and ends by it.

    There may be none. Those of another spec than the last one's are left out.
    """
    folder, problem = question.folder, str(question.problem)
    keys = [question.keys] if isinstance(question.keys, str) else question.keys
    for _ in range(state.MOST_TRIES):
        found = [
            each
            for each in View.of(folder, Scope((moment - span, moment))).live
            if each.row.problem == problem
            and each.row.end <= moment
            and (keys is None or each.row.key in keys)
        ]
        if not found:
            return {}
        spec = max(found, key=lambda each: each.row.end).row.spec
        guides = Guides(folder, problem, specs.load(folder, problem, spec))
        sums: dict[Interval, KeyTotals] = {}
        with suppress(FileNotFoundError):  # a writer has replaced some of them
            for row, data in state.sketches_of([each for each in found if each.row.spec == spec]):
                own = KeyTotals(guides, [(row, data)])
                sums[row.window] = sums[row.window].__iadd__(own) if row.window in sums else own
            return {window: each.total(grown=False) for window, each in sums.items()}
    raise state.keeps_changing(folder)


def sketch_of(guides: Guides, row: Row, data: bytes) -> Sketch[Any]:
    try:
        return guides.opened(data)
    except InputError as error:
        raise InputError(f"the row for {spelt(row.window)}: {error}") from None


def select(question: Question) -> Selection:
    folder = question.folder
    problem = specs.chosen_problem(folder, question.problem)
    settings = specs.settings_of(folder, problem)
    timezone = question.timezone or settings.get("timezone")
    span = ranges.parse(question.during, timezone)
    in_range = [each for each in View.of(folder, Scope(span)).live if each.row.problem == problem]
    if not in_range:
        raise _nothing_in_range(folder)
    found = chosen(folder, in_range, span, question.keys)
    rows = [stored.row for stored in found]
    state.check_windows(rows)
    if other := next((row for row in rows if row.spec != rows[0].spec), None):
        raise InputError(
            f"the sketches for {spelt(rows[0].window)} and {spelt(other.window)} have different "
            "specs, so they cannot be added; run one of those jobs again"
        )
    like = specs.load(folder, problem, (found or in_range)[0].row.spec)
    doubts = doubts_of(rows, [stored.row for stored in in_range], settings)
    return Selection(Guides(folder, problem, like), found, span, timezone, doubts)


def doubts_of(rows: list[Row], of_all_keys: list[Row], settings: dict[str, Any]) -> Doubts:
    whole = {row.window for row in of_all_keys if row.addition is None}
    return Doubts(rows, None if settings.get(specs.ADDS) else whole)


def chosen(
    folder: str, in_range: list[Stored], span: Interval, keys: Sequence[str] | str | None
) -> list[Stored]:
    """Raises `InputError` if the table has no such key, or the span cuts through a window."""
    found = in_range
    if keys is not None:
        wanted = {keys} if isinstance(keys, str) else set(map(str, keys))
        found = [stored for stored in in_range if stored.row.key in wanted]
        _refuse_unknown(folder, wanted - {stored.row.key for stored in found})
    for row, _ in found:
        if row.start < span[0] or row.end > span[1]:
            raise InputError(
                f"the range cuts through the stored window {spelt(row.window)}, which can only be "
                "taken whole; begin and end it where windows do"
            )
    return found


def _nothing_in_range(folder: str) -> InputError:
    if not (spans := [commit.scope.span for commit in index.listed(folder, Scope())]):
        return InputError(f"{folder} is no table of sketches, or is empty")
    whole = min(start for start, _ in spans), max(end for _, end in spans)
    return InputError(f"the table has nothing in that range; it spans {spelt(whole)}")


def _refuse_unknown(folder: str, missing: set[str]) -> None:
    if missing:
        known = {row.key for row in View.of(folder, Scope()).rows if row.key is not None}
        if unknown := missing - known:
            hint = f"its keys are {listing(sorted(known), 12)}" if known else "it has no keys"
            raise InputError(f"the table has no key {min(unknown)!r}; {hint}")
