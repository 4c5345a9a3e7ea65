"""Why the sum of a range may not be all that happened in it, once each."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from pointsketch.pipelines.storage.table.ranges import ALL_TIME, spelt_all
from pointsketch.pipelines.storage.table.rows import Row
from pointsketch.sketches import Notice
from pointsketch.sketches.toolkit import Setting
from pointsketch.transforms.rows import Interval, listing, sessions


class Doubts:
    """Those of the `chosen` rows. `whole` are the windows for which some job stored a row anew."""

    def __init__(self, chosen: Sequence[Row], whole: set[Interval] | None) -> None:
        """`whole` is None for a table that is meant to be made of additions."""
        covered = sessions((row.start, row.end + 1) for row in chosen)
        edges = [
            ALL_TIME[0],
            *(at for start, end in covered for at in (start, end - 1)),
            ALL_TIME[1],
        ]
        self._gaps = list(zip(edges[::2], edges[1::2], strict=True))
        self._unfinished = [row for row in chosen if not row.complete]
        self._only_added = [row for row in chosen if whole is not None and row.window not in whole]
        self._rejected = [row for row in chosen if row.rejected]
        self._repeating = list(_repeating(chosen))

    def about(self, span: Interval, keys: Sequence[str | None] | None = None) -> Iterator[Notice]:
        """For a result of that span, and of all the chosen keys or just these."""

        def within(rows: Iterable[Row]) -> list[Row]:
            inside = (row for row in rows if row.start < span[1] and row.end > span[0])
            return [row for row in inside if keys is None or row.key in keys]

        yield from self.about_gaps(span)
        if rows := within(self._only_added):
            yield Notice(
                "table-only-additions",
                f"the table has only rows that were added late for {_windows(rows)}",
                "run the job of that time without ",
                Setting("add_to_table", in_python="`add`"),
            )
        if rows := within(self._unfinished):
            yield Notice(
                "table-open-window",
                f"a live job has not closed the window {_windows(rows)} yet, so more rows may come",
            )
        if rows := within(self._rejected):
            yield Notice(
                "table-rejected-rows",
                f"the job for {_windows(rows)} set some bad rows aside",
                "mend or remove them, and run it again",
            )
        if rows := within(self._repeating):
            yield about_repeats(rows)

    def about_gaps(self, span: Interval) -> Iterator[Notice]:
        """An open end of the span lacks nothing."""
        gaps = ((max(start, span[0]), min(end, span[1])) for start, end in self._gaps)
        if lacking := [gap for gap in gaps if ALL_TIME[0] < gap[0] < gap[1] < ALL_TIME[1]]:
            yield Notice(
                "table-gap",
                f"the table has nothing for {spelt_all(lacking)}",
                "if there were rows then, run their job",
            )


def about_repeats(rows: Sequence[Row]) -> Notice:
    return Notice(
        "table-repeated-rows",
        f"some rows of {_inputs(rows)} may count twice in {_windows(rows)}",
        "run one job on all the rows of that time, with ",
        Setting("id_column"),
        " if some repeat",
    )


def _repeating(rows: Sequence[Row]) -> Iterator[Row]:
    """The rows of slots that an input is in twice, as when two jobs raced to add it, or may be."""
    parts = [(row.slot, part) for row in rows for part in row.contributions]
    seen = Counter((slot, part.input, part.digest) for slot, part in parts)
    slots = {slot for slot, p in parts if p.may_repeat or seen[slot, p.input, p.digest] > 1}
    return (row for row in rows if row.slot in slots)


def _windows(rows: Iterable[Row]) -> str:
    return spelt_all(row.window for row in rows)


def _inputs(rows: Iterable[Row]) -> str:
    return listing(sorted({part.input for row in rows for part in row.contributions}), 3)
