"""Where a finished job's answers go: its sinks, and the terminal."""

from collections.abc import Iterator, Mapping, Sequence

from pointsketch.pipelines.connectors import addresses
from pointsketch.pipelines.formats.writers import Record, to_json
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.results import centers, table
from pointsketch.pipelines.results.answer import Answer, place_of
from pointsketch.pipelines.runtime import monitor
from pointsketch.transforms.rows import about_spellings, numbered

_MOST_WARNINGS = 5
_WARNINGS = (
    (
        "+u",
        "-u",
        "there are +U rows but no -U, as in an upsert stream, so the old points were never "
        "deleted; give --primary-key",
    ),
    (
        "false",
        "",
        "a flag for deleted rows does not tell an update from an insert, so an updated row counts "
        "twice, and a row that is only there as deleted is subtracted; give --primary-key",
    ),
    (
        "dead_rows",
        "",
        "rows with a deletion time were left out, but not any earlier copies of them; if the "
        "input has such, give --primary-key",
    ),
    (
        "lone_updates",
        "",
        "updates were left out, so their rows keep their old values; give --primary-key",
    ),
    (
        "fractional",
        "",
        "rows whose weights are not whole were left out, which skews the answer; multiply the "
        "weights by 100 or so, and round them",
    ),
    (
        "doubtful",
        "",
        "some of the repeats could be equal rows of one bulk load, if the table has no key; "
        "give --primary-key or --id-column",
    ),
    (
        "zero_filled",
        "",
        "some deletes hold a key and zeros, as under PostgreSQL's default replica identity; "
        "give --primary-key",
    ),
    ("timeless", "", "some deletes have no time, so their points are in no window's total"),
    ("without_ops", "with_ops", "no row has the --op-column, so none is read as a delete"),
    (
        "guessed_encoding",
        "",
        "some text is not UTF-8, and was read as Windows-1252; --encoding overrides",
    ),
)
"""What in a tally calls for a warning, what then makes it needless, and its text."""


def write_outputs(job: Job, answers: Sequence[Answer]) -> None:
    """The answers come window by window and key by key, each time in the order of the problems."""
    for index, problem in enumerate(job.problems):
        if problem.coreset_file:
            own = answers[index :: len(job.problems)]
            rows = (row for answer in own for row in _coreset_rows(answer))
            addresses.sink(problem.coreset_file, job).write(rows)
    if job.output:
        addresses.sink(job.output, job).write(answer.as_dict() for answer in answers)
        noun = "result" if len(answers) == 1 else "results"
        monitor.tell(f"wrote {len(answers):,} {noun} to {job.output}")
    if job.centers:
        centers.write(job.centers, answers)


def show(answers: Sequence[Answer], as_json: bool) -> None:
    lines = (to_json(answer.as_dict()) for answer in answers) if as_json else table.lines(answers)
    for line in lines:
        monitor.show(line)


def tell_warnings(answers: Sequence[Answer]) -> None:
    """For answers that go to a file or a program, where nobody may look at their warnings."""
    if doubted := [answer for answer in answers if answer.result.warnings]:
        monitor.tell(
            f"warning: {len(doubted):,} of {len(answers):,} results have warnings; the first: "
            f"{doubted[0].result.warnings[0]}"
        )


def row_notes(tally: Mapping[str, int], dead_letter: str | None) -> Iterator[str]:
    """What the user should hear about the rows once they have been read."""
    if tally.get("rejected"):
        where = f"; see {dead_letter}" if dead_letter else ""
        late = f", {tally['too_late']:,} of them too late" if tally.get("too_late") else ""
        yield f"left out {tally['rejected']:,} of {tally['read']:,} rows{late}{where}"
    if tally.get("repeated"):
        yield f"dropped {tally['repeated']:,} repeats"
    if tally.get("outdated"):
        yield f"dropped {tally['outdated']:,} changes that were older than their key's row"
    yield from row_warnings(tally)


def row_warnings(tally: Mapping[str, int]) -> Iterator[str]:
    """Reasons to doubt how the rows were read. None holds a count, so each can be told once."""
    for sign, cleared_by, warning in _WARNINGS:
        if tally.get(sign) and not tally.get(cleared_by):
            yield f"warning: {warning}"
    if len([name for name in tally if name.startswith("avro schema ")]) > 1:
        yield (
            "warning: the messages name several Avro schemas, and all were read by --avro-schema; "
            "give --schema-registry"
        )
    if len([name for name in tally if name.startswith("keys of ")]) > 1:
        yield (
            "warning: the changes are to several tables, whose rows replace each other if they "
            "share a key; to keep them apart, add source.table or its kin to --primary-key"
        )
    tables = [name.partition(" of ")[2] for name in tally if name.startswith("snapshot ")]
    if len(set(tables)) < len(tables) or tally.get("incremental_snapshot"):
        yield (
            "warning: Debezium took another snapshot, whose rows count again if they had come "
            "before; give --primary-key, or start from the last snapshot"
        )
    stated = {name for name in tally if name.startswith("warning: ")}
    yield from sorted(stated.union(about_spellings(tally)))[:_MOST_WARNINGS]


def _coreset_rows(answer: Answer) -> Iterator[Record]:
    coreset = answer.coreset
    if coreset is None or coreset.points is None or coreset.weights is None:
        return
    names = answer.columns or numbered(coreset.points.shape[1])
    place = place_of(answer)
    added = [f"coreset_{name}" if name in names else name for name in (*place, "weight")]
    for point, weight in zip(coreset.points.tolist(), coreset.weights.tolist(), strict=True):
        yield dict(zip([*names, *added], [*point, *place.values(), weight], strict=True))
