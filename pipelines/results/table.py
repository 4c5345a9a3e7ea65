"""Answers as people read them."""

from collections.abc import Iterator, Sequence

import numpy as np

from pointsketch.pipelines.problems.printing import aligned, example, number, points
from pointsketch.pipelines.results.answer import Answer, meaning_of, problem_of, slot_of
from pointsketch.pipelines.runtime.monitor import printable
from pointsketch.sketches import Change, Result
from pointsketch.transforms.rows import Zone, listing, times

_DETAILED_RESULTS, _DETAILED_CHANGES = 12, 20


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
    """One line, one more for each warning, and then its changes."""
    result = answer.result
    outcome = result.status
    if result.status == "ok":
        outcome = f"{meaning_of(answer)} {number(result.estimate)}  {_certainty(result)}"
    yield printable(f"{_label(answer)}: {result.count:,} points, {outcome}")
    for warning in result.warnings:
        yield printable(f"  warning: {warning}")
    yield from _news(answer)


def change_lines(changes: Sequence[Change], columns: Sequence[str]) -> Iterator[str]:
    """Each in full, as `diff` prints them. Its rows say more than its coordinates, and go first."""
    for change in changes[:_DETAILED_CHANGES]:
        yield ""
        yield _headline(change)
        yield from (f"  {example(row)}" for row in change.rows or ())
        titles, places = ["center"], [change.center]
        if change.center_before is not None:
            titles, places = ["from", "to"], [change.center_before, change.center]
        titles += ["example"] * len(change.examples)
        table = points("", np.vstack([*places, change.examples]), columns, names=titles)
        yield from (f"  {line}" for line in table)
    if len(changes) > _DETAILED_CHANGES:
        yield f"\n--json gives all {len(changes):,} changes."


def interval(values: Sequence[float | None]) -> str:
    estimate, lower, upper = map(number, values)
    return estimate if lower == upper else f"{estimate} ({lower} to {upper})"


def _headline(change: Change) -> str:
    sizes = [interval(np.round(size).tolist()) for size in (change.size_before, change.size_after)]
    by = "" if change.distance is None else f" by {interval(change.distance)}"
    return f"{change.kind}{by}: {sizes[0]} points before, and {sizes[1]} after"


def _news(answer: Answer) -> Iterator[str]:
    """Its changes in brief: each with its rows, or else its center."""
    changes = answer.changes or ()
    for change in changes[:_DETAILED_CHANGES]:
        yield f"  {_headline(change)}"
        place = points("", change.center[None], answer.columns or (), names=["center"])
        yield from (f"    {line}" for line in (map(example, change.rows) if change.rows else place))
    if len(changes) > _DETAILED_CHANGES:
        yield f"  --json gives all {len(changes):,} changes"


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
    rows = [["problem", "key", "window", "points", "estimate", "range", "changes", "warnings"]]
    for answer in answers:
        result = answer.result
        place = [answer.problem, answer.key or "", _window(answer)]
        figures = [f"{result.count:,}", number(result.estimate), _certainty(result)]
        rows.append(
            [
                *place,
                *figures,
                *(str(len(each or ()) or "") for each in (answer.changes, result.warnings)),
            ]
        )
    used = [j for j in range(len(rows[0])) if any(row[j] for row in rows[1:])]
    yield from aligned([[row[j] for j in used] for row in rows], left=used.index(3))
    if doubted := [answer for answer in answers if answer.result.warnings]:
        yield f"\n{len(doubted):,} of the results have warnings. The first is:"
        yield from summary(doubted[0])
    for answer in [answer for answer in answers if answer.changes][-_DETAILED_RESULTS:]:
        yield from ("", printable(f"{_label(answer)}:"), *_news(answer))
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
