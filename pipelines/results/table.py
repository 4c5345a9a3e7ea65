"""Answers as people read them."""

from collections.abc import Iterator, Sequence

from pointsketch.pipelines.problems.printing import aligned, number
from pointsketch.pipelines.results.answer import Answer, meaning_of, problem_of, slot_of
from pointsketch.pipelines.runtime.monitor import printable
from pointsketch.sketches import Result
from pointsketch.transforms.rows import Zone, listing, times

_DETAILED_RESULTS = 12


def lines(answers: Sequence[Answer]) -> Iterator[str]:
    """A few answers in full; many as one row each."""
    if len(answers) > _DETAILED_RESULTS:
        yield from _overview(answers)
        return
    for index, answer in enumerate(answers):
        if index:
            yield ""
        yield from summary(answer)
        for line in problem_of(answer).details(answer.result, answer.columns or ()):
            yield f"  {line}"
        if (ids := answer.cluster_ids) and ids != tuple(range(len(ids))):
            yield f"  these are the clusters {listing(list(map(str, ids)), 20)}"


def summary(answer: Answer) -> Iterator[str]:
    """One line, and one more for each warning."""
    result = answer.result
    outcome = result.status
    if result.status == "ok":
        outcome = f"{meaning_of(answer)} {number(result.estimate)}  {_certainty(result)}"
    yield printable(f"{_label(answer)}: {result.count:,} points, {outcome}")
    for warning in result.warnings:
        yield printable(f"  warning: {warning}")


def _window(answer: Answer) -> str:
    """On the clock of the job's time zone, with no more digits than it takes."""
    _, start, end = slot_of(answer)
    if start == end:
        return ""
    zone = Zone(answer.roles.get("timezone") or "UTC")
    stamps = [times.iso(at + zone.offset(at)) for at in (start, end)]
    ending = next(
        end for end in ("T00:00:00Z", ":00Z", "Z") if all(s.endswith(end) for s in stamps)
    )
    return " to ".join(stamp.removesuffix(ending).replace("T", " ") for stamp in stamps)


def _overview(answers: Sequence[Answer]) -> Iterator[str]:
    rows = [["problem", "key", "window", "points", "estimate", "range", "warnings"]]
    for answer in answers:
        result = answer.result
        place = [answer.problem, answer.key or "", _window(answer)]
        figures = [f"{result.count:,}", number(result.estimate), _certainty(result)]
        rows.append([*place, *figures, str(len(result.warnings) or "")])
    used = [j for j in range(len(rows[0])) if any(row[j] for row in rows[1:])]
    yield from aligned([[row[j] for j in used] for row in rows], left=used.index(3))
    if doubted := [answer for answer in answers if answer.result.warnings]:
        yield f"\n{len(doubted):,} of the results have warnings. The first is:"
        yield from summary(doubted[0])
    yield "\nAdd --json, or --output, for the centers and every other field."


def _label(answer: Answer) -> str:
    """The problem, key, window and pane, as far as they apply."""
    parts = [answer.problem, answer.key, _window(answer)]
    if answer.pane:
        parts.append(f"({answer.pane}, final)" if answer.final else f"({answer.pane})")
    return "  ".join(filter(None, parts))


def _certainty(result: Result) -> str:
    if result.status != "ok":
        return result.status
    if result.exact and not result.warnings:
        return "(exact)"
    return f"({number(result.lower)} to {number(result.upper)})"
