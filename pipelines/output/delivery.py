"""Where a finished batch of records goes: files, a topic, or the terminal."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from pointsketch.pipelines import monitor
from pointsketch.pipelines.config.job import PUBSUB
from pointsketch.pipelines.output import table, writers
from pointsketch.pipelines.output.writers import Record
from pointsketch.pipelines.streaming import client
from pointsketch.sketches.core.errors import MORE_DELETES


def deliver(records: Sequence[Record], output: str | None, as_json: bool) -> None:
    _write_coresets(records)
    if output and output.startswith(PUBSUB):
        client.publish(output, ((writers.to_json(record).encode(), {}) for record in records))
    elif output:
        writers.write(output, records)
    if output:
        monitor.tell(f"wrote {len(records):,} result{'s' * (len(records) != 1)} to {output}")
    if as_json or not output:
        for line in map(writers.to_json, records) if as_json else table.lines(records):
            monitor.show(line)


def with_advice(record: Record, cumulative: bool) -> Record:
    """The record, with the likely remedy added to a status that has one."""
    if record["status"] == MORE_DELETES and record["window_end"] and not cumulative:
        advice = "; if a delete can fall in a later window than its insert, use --cumulative"
        return record | {"status": MORE_DELETES + advice}
    return record


def warnings(tally: Mapping[str, int], dead_letter: str | None) -> Iterator[str]:
    """What the user should hear about the rows once they have been read."""
    if tally.get("rejected"):
        where = f"; see {dead_letter}" if dead_letter else ""
        late = f", {tally['too_late']:,} of them too late" if tally.get("too_late") else ""
        yield f"left out {tally['rejected']:,} of {tally['read']:,} rows{late}{where}"
    if tally.get("repeated"):
        yield f"dropped {tally['repeated']:,} repeats"
    if tally.get("+u") and not tally.get("-u"):
        yield (
            "warning: there are +U rows but no -U, as in an upsert stream, so the old points were "
            "never deleted; have Flink emit a full changelog"
        )
    if tally.get("guessed_encoding"):
        yield "warning: some text is not UTF-8, and was read as Windows-1252; --encoding overrides"


def _write_coresets(records: Sequence[Record]) -> None:
    by_file: defaultdict[str, list[Record]] = defaultdict(list)
    for record in records:
        if "coreset" in record:
            path, points, weights = record.pop("coreset")
            where = {
                name: record[name] for name in ("key", "window_start", "window_end") if record[name]
            }
            names = record["columns"] or [f"x{j}" for j in range(len(points[0]) if points else 0)]
            extras = [*where, "weight"]
            extras = [f"coreset_{name}" if name in names else name for name in extras]
            by_file[path] += [
                dict(zip([*names, *extras], [*point, *where.values(), weight], strict=True))
                for point, weight in zip(points, weights, strict=True)
            ]
    for path, rows in by_file.items():
        writers.write(path, rows)
