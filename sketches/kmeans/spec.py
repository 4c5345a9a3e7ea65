"""What is fixed in a `KMeansSketch`. Its guide is not: that is part of what it holds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from pointsketch.sketches.base.errors import ONE_SIZE, InputError
from pointsketch.sketches.base.limits import MAX_K, check_epsilon, memory_for, whole
from pointsketch.sketches.constraints.quotas import check_groups, labels_of
from pointsketch.sketches.core.kept import Kept
from pointsketch.sketches.core.spec import Spec, added_later
from pointsketch.sketches.kmeans.placed import PlacedSpec
from pointsketch.sketches.kmeans.sizes import Sizes, epsilon_within, usual_epsilon
from pointsketch.sketches.kmeans.space import Space
from pointsketch.sketches.kmeans.tallies import Tallies
from pointsketch.sketches.sized.sizes import refuse_too_large
from pointsketch.sketches.tables.sampler import UniformSampler
from pointsketch.sketches.tables.store import Shapes


@dataclass(frozen=True, kw_only=True)
class KMeansSpec(Spec):
    """Until the `space` has its width there are no `sizes`, and `epsilon` is only one asked for."""

    k: int
    epsilon: float | None
    memory: int | None
    space: Space
    kept: Kept | None = None
    sizes: Sizes | None = None
    groups: tuple[str, ...] | None = added_later(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        whole("k", self.k, 1, MAX_K)
        check_groups(self.groups)
        if self.sizes is not None and None in (self.epsilon, self.space.width):
            raise InputError("a spec with sizes needs its epsilon and its width")
        if self.epsilon is not None:
            check_epsilon(self.epsilon)

    @classmethod
    def of(
        cls,
        k: int,
        epsilon: float | None,
        memory: int | None,
        space: Space,
        seed: int,
        groups: Sequence[Any] | None = None,
    ) -> Self:
        if epsilon is not None and memory is not None:
            raise InputError(ONE_SIZE)
        epsilon = None if epsilon is None else check_epsilon(epsilon)
        memory = None if memory is None else memory_for(1, memory)
        k = whole("k", k, 1, MAX_K)
        labels = labels_of(groups)
        return cls(
            k=k, epsilon=epsilon, memory=memory, space=space, seed=seed, groups=labels
        ).within(space)

    def within(self, space: Space) -> Self:
        """The spec for rows of this space, with its sizes if that has a width."""
        if space.width is None:
            return replace(self, space=space)
        k, dimension = self.k, space.dimension
        if self.memory is not None:
            epsilon = epsilon_within(self.memory, dimension, k, self.kept)
        else:
            epsilon = self.epsilon or usual_epsilon(dimension, k)
        sizes = Sizes.of(dimension, k, epsilon, self.kept)
        refuse_too_large(sizes.usual_bytes(dimension, self.kept), k, epsilon)
        return replace(self, space=space, epsilon=epsilon, sizes=sizes)

    def keeping(self, kept: Kept) -> Self:
        """The same spec, for rows that carry these values."""
        return replace(self, kept=kept).within(self.space)

    def shapes(self) -> Shapes:
        return {}

    @property
    def known_sizes(self) -> Sizes:
        assert self.sizes is not None
        return self.sizes

    @property
    def known_epsilon(self) -> float:
        assert self.epsilon is not None
        return self.epsilon

    @cached_property
    def placed(self) -> PlacedSpec:
        return PlacedSpec(
            seed=self.seed,
            recovery_buckets=self.known_sizes.recovery_buckets,
            dimension=self.space.dimension,
            kept_words=bool(self.groups) + (len(self.kept.bits) if self.kept else 0),
            tallies=Tallies(len(self.groups or ()), self.kept),
            sampler=UniformSampler.of_columns(self.known_sizes.columns),
        )
