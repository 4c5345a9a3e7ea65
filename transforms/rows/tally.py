"""What was found in some rows, in a form that adds up, and the notices that follow from it."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Self

from pointsketch.sketches import Notice
from pointsketch.sketches.toolkit import PRIMARY_KEY, Setting, from_stored, to_stored

AVRO_SCHEMA, KEYED_TABLE, SNAPSHOT = "avro schema", "keyed table", "snapshot"
PLACES, PADDED = "decimal places", "needless zeros"
KEY_FORMS, TIME_FORMS = "key forms", "time forms"
"""The topics of what is seen. One value under a topic is usual, and several are news."""

_MOST_NOTICES = 8
"""Rows can name any number of columns, and a stream's state must not grow with them."""

_BY_KEY = "use ", PRIMARY_KEY

_FROM_COUNTS = {
    "false": Notice(
        "flagged-deletes",
        "a flag for deleted rows does not tell an update from an insert, so an updated row counts "
        "twice, and a row that is only there as deleted is subtracted",
        *_BY_KEY,
    ),
    "dead_rows": Notice(
        "dead-rows",
        "rows with a deletion time were left out, but not any earlier copies of them",
        "if the input has such, ",
        *_BY_KEY,
    ),
    "lone_updates": Notice(
        "lone-updates", "updates were left out, so their rows keep their old values", *_BY_KEY
    ),
    "fractional": Notice(
        "fractional-weights",
        "rows whose weights are not whole were left out, which skews the answer",
        "multiply the weights by 100 or so, and round them",
    ),
    "doubtful": Notice(
        "doubtful-repeats",
        "some of the repeats could be equal rows of one bulk load, if the table has no key",
        *_BY_KEY,
        " or ",
        Setting("id_column"),
    ),
    "zero_filled": Notice(
        "zero-filled-deletes",
        "some deletes hold a key and zeros, as under PostgreSQL's default replica identity",
        *_BY_KEY,
    ),
    "timeless": Notice(
        "timeless-deletes",
        "some deletes have no time, so their points are in no window's total",
        "give each delete its time",
    ),
    "unknown_values": Notice(
        "unknown-values",
        "some updates leave out a large value that they did not change, and no earlier row of "
        "their key holds it, so those rows have no point",
        "set REPLICA IDENTITY FULL on the table, or take a new snapshot",
    ),
    "guessed_encoding": Notice(
        "guessed-encoding",
        "some text is not UTF-8, and was read as Windows-1252",
        Setting("encoding"),
        " overrides",
        is_advice=True,
    ),
}
"""The notice for each kind of row of which one is too many."""

_UPSERTS = Notice(
    "upsert-stream",
    "there are +U rows but no -U, as in an upsert stream, so the old points were never deleted",
    *_BY_KEY,
)
_SHARED_POSITIONS = Notice(
    "shared-log-position",
    "several changes share a position, as in a compressed MySQL transaction, so one that was "
    "dropped as a repeat may have been made twice",
    *_BY_KEY,
)
_NO_OPS = Notice(
    "no-ops",
    "no row has the column of ops, so none is read as a delete",
    "check the name in ",
    Setting("op_column"),
    is_advice=True,
)
_SEVERAL_SCHEMAS = Notice(
    "several-schemas",
    "the messages name several Avro schemas, and all were read by the one that was given",
    "give ",
    Setting("schema_registry"),
)
_SEVERAL_TABLES = Notice(
    "several-tables",
    "the changes are to several tables, whose rows replace each other if they share a key",
    "to keep them apart, add source.table or its kin to ",
    Setting("primary_key"),
)
_RESPELT_KEYS = Notice(
    "respelt-keys",
    "the keys spell whole numbers both like 7 and like 7.0, and those are different keys",
    "write them in one way; pandas adds the decimal point when a column has a blank",
)
_SECOND_SNAPSHOT = Notice(
    "second-snapshot",
    "Debezium took another snapshot, whose rows count again if they had come before",
    *_BY_KEY,
    ", or start from the last snapshot",
)


@dataclass
class Tally:
    """`tally["read"]` is the number of rows that were read, and likewise for other kinds of row."""

    counts: Counter[str] = field(default_factory=Counter)
    seen: set[tuple[str, str, str]] = field(default_factory=set)
    """Each is a topic, the column or table that it is about, and a value."""

    raised: set[Notice] = field(default_factory=set)
    """The notices that some rows called for by themselves, whatever the others hold."""

    @classmethod
    def of(cls, **counts: int) -> Self:
        return cls(Counter(counts))

    @staticmethod
    def total(tallies: Iterable["Tally"]) -> "Tally":
        total = Tally()
        for tally in tallies:
            total += tally
        return total

    def __getitem__(self, kind: str) -> int:
        return self.counts[kind]

    def __setitem__(self, kind: str, count: int) -> None:
        self.counts[kind] = count

    def __iadd__(self, other: "Tally") -> Self:
        self.counts.update(other.counts)
        self.seen |= other.seen
        self.note(other.raised)
        return self

    def note(self, notices: Iterable[Notice]) -> None:
        self.raised.update(notices)
        if len(self.raised) > _MOST_NOTICES:
            ranked = sorted(self.raised, key=lambda notice: (notice.is_advice, notice))
            self.raised = set(ranked[:_MOST_NOTICES])

    @property
    def notices(self) -> list[Notice]:
        """All that the rows call for. None holds a count, so each can be told once."""
        found = {notice for kind, notice in _FROM_COUNTS.items() if self[kind]}
        return sorted({*found, *self._from_lacks(), *self._from_sightings(), *self.raised})

    def stored(self) -> dict[str, Any]:
        """As JSON holds it."""
        raised = [to_stored(notice) for notice in sorted(self.raised)]
        return {"counts": dict(self.counts), "seen": sorted(self.seen), "raised": raised}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        if "counts" not in stored:
            return cls._of_release(stored)
        seen = {(topic, subject, value) for topic, subject, value in stored["seen"]}
        return cls(Counter(stored["counts"]), seen, set(map(from_stored, stored["raised"])))

    @classmethod
    def _of_release(cls, stored: dict[str, int]) -> Self:
        """Earlier checkpoints hold one table of counts, whose names spell out the rest."""
        tally = cls()
        for name, count in stored.items():
            match name.split(" "):
                case ["warning:", *words]:
                    tally.note([from_stored(" ".join(words))])
                case ["avro", "schema", number]:
                    tally.seen.add((AVRO_SCHEMA, "", number))
                case ["keys", "of", *table]:
                    tally.seen.add((KEYED_TABLE, "", " ".join(table)))
                case ["snapshot", mark, "of", *table]:
                    tally.seen.add((SNAPSHOT, " ".join(table), mark))
                case _:
                    tally[name] = count
        return tally

    def _from_lacks(self) -> Iterator[Notice]:
        """The notices that a further row could lift."""
        if self["+u"] and not self["-u"]:
            yield _UPSERTS
        if self["sharing_positions"] and (self["repeated"] or self["recurring"]):
            yield _SHARED_POSITIONS
        if self["without_ops"] and not self["with_ops"]:
            yield _NO_OPS

    def _from_sightings(self) -> Iterator[Notice]:
        several = defaultdict[str, list[str]](list)
        for (topic, subject), values in Counter(each[:2] for each in self.seen).items():
            several[topic] += [subject] * (values > 1)
        if several[AVRO_SCHEMA]:
            yield _SEVERAL_SCHEMAS
        if several[KEYED_TABLE]:
            yield _SEVERAL_TABLES
        if several[KEY_FORMS]:
            yield _RESPELT_KEYS
        for topic, column, pattern in self.seen:
            if topic == TIME_FORMS and pattern and column not in several[TIME_FORMS]:
                yield _calendar_numbers(column, pattern)
        if several[SNAPSHOT] or self["incremental_snapshot"]:
            yield _SECOND_SNAPSHOT
        yield from (respelt_items(n) for n in several[PLACES] if (PADDED, n, "") in self.seen)


def _calendar_numbers(column: str, pattern: str) -> Notice:
    kind = "years" if pattern == "%Y" else "years and months"
    text = f"column {column!r} is read as seconds since 1970, and looks like {kind}"
    return Notice("calendar-numbers", text, "give ", Setting("time_format", pattern))


def respelt_items(column: str) -> Notice:
    return Notice(
        "respelt-items",
        f"column {column!r} may spell one number in several ways, like 3.1 and 3.10, and these "
        "count as one item",
        "to tell them apart, give ",
        Setting("verbatim"),
        is_advice=True,
    )
