"""What a query must know of the coordinates in which a sketch holds its points."""

from typing import Any, Protocol

from numpy.typing import NDArray

from pointsketch.sketches.base.arrays import Floats


class Coordinates(Protocol):
    """A `Grid` is one, and describes each member. A sketch with no grid has its own."""

    @property
    def dimension(self) -> int: ...

    @property
    def metric(self) -> str: ...

    @property
    def scale(self) -> tuple[float, ...]: ...

    @property
    def resolution(self) -> float: ...

    @property
    def rounding(self) -> float: ...

    @property
    def corner(self) -> Floats: ...

    def restore(self, steps: NDArray[Any]) -> Floats: ...

    def locate(self, points: Any) -> Floats: ...

    def project(self, steps: Floats) -> Floats: ...

    def lengths(self, chords: Any) -> Any: ...
