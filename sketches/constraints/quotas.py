"""Least and greatest sizes and fairness, and the one linear constraint that they come to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy

from pointsketch.sketches.base.arrays import Floats, Ints
from pointsketch.sketches.base.errors import BadRowsError, InputError, NoAnswerError
from pointsketch.sketches.base.limits import at_least, whole
from pointsketch.sketches.core.updates import in_steps

MOST_CENTERS = 200
"""Under quotas. The linear programs have a row or more for each."""

GROUP_BITS = 6
MAX_GROUPS: int = 2**GROUP_BITS

NEEDS_GROUPS = "slack needs a sketch that was made with groups"


@dataclass(frozen=True, eq=False)
class Constraint:
    """`matrix @ loads <= limits`, where loads[c · groups + g] is center c's share of all points."""

    matrix: Any
    limits: Floats
    groups: int

    def loads(self, centers: Ints, groups: Ints, weights: Floats | Ints) -> Floats:
        """The weight of each group at each center, in the order of the matrix's columns."""
        places = centers * self.groups + groups
        return np.bincount(places, weights, self.matrix.shape[1]).astype(float)

    def excesses(self, centers: Ints, groups: Ints, weights: Floats | Ints) -> Floats:
        """By how much weight each limit is passed, if all the points go to these centers."""
        loads = self.loads(centers, groups, weights)
        return np.asarray(self.matrix @ loads - self.limits * weights.sum())


@dataclass(frozen=True)
class Quotas:
    """What every cluster must keep to. It is false if that is nothing."""

    min_size: int | None = None
    capacity: int | None = None
    slack: float | None = None
    step: float = 1
    """The weight in whose steps the sizes are counted."""

    @classmethod
    def of(
        cls,
        min_size: Any = None,
        capacity: Any = None,
        slack: Any = None,
        step: float | None = None,
    ) -> Self:
        """From a user's arguments. Raises `InputError`."""
        least = None if min_size is None else whole("min_size", min_size, 1, 2**60)
        most = None if capacity is None else whole("capacity", capacity, 1, 2**60)
        if least and most and least > most:
            raise InputError(f"the least size, {least:,}, is above the capacity, {most:,}")
        least, most = (size and int(in_steps(size, step)) for size in (least, most))
        return cls(least, most, None if slack is None else at_least("slack", slack, 0), step or 1)

    def as_arguments(self) -> dict[str, Any]:
        return {"min_size": self.min_size, "capacity": self.capacity, "slack": self.slack}

    def spelt(self, size: float) -> str:
        """A size in the user's units."""
        return f"{size * self.step:,.15g}"

    def __bool__(self) -> bool:
        return (self.min_size, self.capacity, self.slack) != (None, None, None)

    def check(self, k: int, counts: Floats | Ints, labels: Sequence[str] | None) -> None:
        """Raise `NoAnswerError` with each that k centers cannot keep. `counts` is by group."""
        total, reasons, spelt = round(float(counts.sum())), [], self.spelt
        if self.capacity and k * self.capacity < total:
            reasons.append(
                f"{k} centers of capacity {spelt(self.capacity)} cannot take {spelt(total)} "
                f"points; raise the capacity to {spelt(-(-total // k))}, or raise k"
            )
        if self.min_size and k * self.min_size > total:
            lower = f"lower the least size to {spelt(total // k)}, or " if total >= k else ""
            reasons.append(
                f"{spelt(total)} points cannot give each of {k} centers the least size of "
                f"{spelt(self.min_size)}; {lower}lower k"
            )
        used = k if self.min_size else -(-total // (self.capacity or total))
        rarest = int(np.where(counts > 0, counts, np.inf).argmin())
        if labels and self.slack is not None and self.slack < 1 and counts[rarest] < min(used, k):
            reasons.append(
                f"a slack of {self.slack:g} puts some of group {labels[rarest]!r} in every "
                f"cluster, and it has {counts[rarest]:,.0f} points for the {min(used, k)} clusters "
                f"that the {'least size' if self.min_size else 'capacity'} calls for; raise the "
                "slack to 1, or join that group to another"
            )
        if reasons:
            raise NoAnswerError("infeasible: " + "; also, ".join(reasons))

    def constraint(self, k: int, counts: Floats | Ints) -> Constraint:
        """For groups of these `counts`. A size that no split could keep becomes the nearest one."""
        total, size = float(counts.sum()), np.ones((1, len(counts)))
        rows, limits = [], []
        if self.capacity:
            rows.append(size)
            limits.append(max(self.capacity, np.ceil(total / k - 1e-9)) / total)
        if self.min_size:
            rows.append(-size)
            limits.append(-min(self.min_size, np.floor(total / k + 1e-9)) / total)
        if self.slack is not None:
            own, shares = np.eye(len(counts)), counts[:, None] / total
            rows += [own - (1 + self.slack) * shares, (1 - self.slack) * shares - own]
            limits += [0.0] * 2 * len(counts)
        matrix = scipy.sparse.csr_array(scipy.sparse.block_diag([np.vstack(rows)] * k))
        return Constraint(matrix, np.tile(limits, k), len(counts))


def labels_of(groups: Sequence[Any] | None) -> tuple[str, ...] | None:
    """The groups as a spec keeps them."""
    return None if groups is None else tuple(sorted({str(label) for label in groups}))


def check_groups(labels: tuple[str, ...] | None) -> None:
    if labels is not None:
        whole("the number of groups", len(labels), 1, MAX_GROUPS)


def unknown_groups(labels: Any, known: Sequence[str] | None) -> Mapping[int, str]:
    """The reason, by row, for each whose label is not among the `known`, if there are any."""
    try:
        if known:
            group_codes(labels, known, np.size(labels))
    except BadRowsError as error:
        return error.reasons
    return {}


def group_codes(labels: Any, known: Sequence[str], rows: int) -> Ints:
    """The index in `known` of each row's label; a single label stands for all rows."""
    given = np.broadcast_to(np.asarray(labels).astype(str), rows)
    order = np.argsort(known)
    codes = order[np.searchsorted(known, given, sorter=order).clip(max=len(known) - 1)]
    if (unknown := np.flatnonzero(np.asarray(known)[codes] != given)).size:
        choices = ", ".join(known)
        raise BadRowsError(
            {int(i): f"group {str(given[i])!r} is none of {choices}" for i in unknown}
        )
    return np.asarray(codes)
