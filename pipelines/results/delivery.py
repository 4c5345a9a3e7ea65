"""Where a finished job's answers go: its sinks, and the terminal."""

from collections.abc import Iterator, Sequence

from pointsketch.pipelines.connectors import addresses
from pointsketch.pipelines.formats.writers import Record, to_json
from pointsketch.pipelines.planning.job import Job
from pointsketch.pipelines.results import centers, table
from pointsketch.pipelines.results.answer import Answer, place_of
from pointsketch.pipelines.runtime import monitor
from pointsketch.transforms.rows import Tally, numbered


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


def tell_advice(answers: Sequence[Answer]) -> None:
    """Each window words its advice with figures of its own, and one of each kind is enough."""
    for answer in answers:
        for advice in answer.result.advice:
            monitor.warn_once(advice, by_code=True)


def tell_warnings(answers: Sequence[Answer]) -> None:
    """For answers that go to a file or a program, where nobody may look at their warnings."""
    untold = ([w for w in answer.result.warnings if not monitor.was_told(w)] for answer in answers)
    if doubts := list(filter(None, untold)):
        monitor.tell(
            f"warning: {len(doubts):,} of {len(answers):,} results have warnings; the first: "
            f"{doubts[0][0]}"
        )


def tell_of_rows(tally: Tally, dead_letter: str | None) -> None:
    """What the user should hear about the rows once they have been read."""
    if tally["rejected"]:
        where = f"; see {dead_letter}" if dead_letter else ""
        late = f", {tally['too_late']:,} of them too late" if tally["too_late"] else ""
        monitor.tell(f"left out {tally['rejected']:,} of {tally['read']:,} rows{late}{where}")
    if tally["repeated"]:
        monitor.tell(f"dropped {tally['repeated']:,} repeats")
    if tally["outdated"]:
        monitor.tell(f"dropped {tally['outdated']:,} changes that were older than their key's row")
    for notice in tally.notices:
        monitor.warn_once(notice)


def _coreset_rows(answer: Answer) -> Iterator[Record]:
    coreset = answer.coreset
    if coreset is None or coreset.points is None or coreset.weights is None:
        return
    names = answer.columns or numbered(coreset.points.shape[1])
    kept = {name: own for name, own in (coreset.kept or {}).items() if name not in names}
    names, place = [*kept, *names], place_of(answer)
    added = [f"coreset_{name}" if name in names else name for name in (*place, "weight")]
    rows = zip(coreset.points.tolist(), coreset.weights.tolist(), *kept.values(), strict=True)
    for point, weight, *values in rows:
        yield dict(zip([*names, *added], [*values, *point, *place.values(), weight], strict=True))
