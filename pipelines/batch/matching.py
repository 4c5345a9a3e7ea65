"""Which result each row belongs to, for `assign`."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pointsketch.pipelines.results.answer import Answer, distances_of, problem_of, slot_of
from pointsketch.sketches import InputError
from pointsketch.sketches.toolkit import in_weights
from pointsketch.transforms.rows import TIME, Batch, Windowing
from pointsketch.transforms.toolkit import Labeller, LabelTotals


@dataclass(frozen=True, eq=False)
class Solution:
    """An answer that can label rows."""

    answer: Answer
    labeller: Labeller

    def audited(self, parts: Sequence[LabelTotals]) -> Answer:
        """The answer, with its figures found exactly from the labelled rows."""
        evidence = LabelTotals.net(parts)
        figures: dict[str, Any] = {"count": int(evidence.sizes.sum()), "warnings": []}
        if hasattr(self.answer.result, "sizes"):
            figures["sizes"] = evidence.sizes
        if hasattr(self.answer.result, "certain_upper"):
            figures["certain_upper"] = None
        figures |= self.labeller.audit(evidence)
        result = replace(
            self.answer.result,
            lower=figures["estimate"],
            upper=figures["estimate"],
            exact=True,
            error_bound=None,
            sample_size=None,
            **figures,
        )
        result = in_weights(result, self.answer.weight_step)
        return replace(self.answer, result=result, assigned=True, pane=None)


class Solutions:
    """The answers of one problem, to be matched with rows by key and time."""

    def __init__(
        self, solutions: Sequence[Solution], cumulative: bool, are_for_new_rows: bool = False
    ) -> None:
        self.all = solutions
        self.are_for_new_rows = are_for_new_rows
        self.cumulative = cumulative
        self._by_key = defaultdict(list)
        for index, solution in enumerate(solutions):
            key, start, end = slot_of(solution.answer)
            self._by_key[key].append((index, start, end))

    @classmethod
    def choose(cls, answers: Sequence[Answer], problem: str | None, cumulative: bool) -> Self:
        """The last answer for each key and window. `cumulative` is for those that do not say."""
        usable = []
        for answer in answers:
            labeller = problem_of(answer).labeller(answer.result, distances_of(answer))
            if labeller is not None and problem in (None, answer.problem):
                usable.append(Solution(answer, labeller))
        if not usable:
            raise InputError("no result there has centers, a cut or coefficients to assign rows to")
        kinds = {(s.answer.problem, json.dumps(s.answer.options)) for s in usable}
        if len(kinds) > 1:
            names = ", ".join(sorted({name for name, _ in kinds}))
            raise InputError(
                f"the results are of {len(kinds)} problems ({names}); "
                "choose one with --problem, or keep one in the file"
            )
        recorded = {s.answer.cumulative for s in usable if s.answer.window_end} - {None}
        if len(recorded) > 1:
            raise InputError("some of the results are running totals, and some are not")
        if cumulative and False in recorded:
            raise InputError("the results are not running totals; drop --cumulative")
        latest = {slot_of(solution.answer): solution for solution in usable}
        return cls(list(latest.values()), cumulative or True in recorded)

    def latest(self) -> Self:
        """Each key's last window alone, for all that key's rows, which it need not have seen."""
        in_order = sorted(self.all, key=lambda solution: slot_of(solution.answer)[2])
        last = {solution.answer.key: solution for solution in in_order}
        timeless = [
            replace(each, answer=replace(each.answer, window_start=None, window_end=None))
            for each in last.values()
        ]
        return type(self)(timeless, cumulative=False, are_for_new_rows=True)

    def matches(self, batch: Batch) -> Iterator[tuple[str | None, int | None, Batch]]:
        """A key, a solution's index and its rows. The index is None for rows that have none."""
        for (key, _, _), rows in Windowing().cut(batch):
            moments = rows.arrays.get(TIME, np.zeros(len(rows), int))
            matched = np.zeros(len(rows), bool)
            for index, start, end in self._by_key.get(key, ()):
                if start == end:
                    inside = np.ones(len(rows), bool)
                elif self.cumulative:
                    inside = moments < end
                else:
                    inside = (moments >= start) & (moments < end)
                if inside.any():
                    matched |= inside
                    yield key, index, rows[inside]
            if not matched.all():
                yield key, None, rows[~matched]
