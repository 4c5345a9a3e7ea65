"""The problems that the command solves. Registering one gives it a command and a job table."""

from pointsketch.pipelines.problems.base import Problem, Setup
from pointsketch.pipelines.problems.choosing import ChooseKProblem
from pointsketch.pipelines.problems.clustering import KMeansProblem, KMedianProblem
from pointsketch.pipelines.problems.f2 import F2Problem
from pointsketch.pipelines.problems.facility import FacilityProblem
from pointsketch.pipelines.problems.kcenter import DiameterProblem, FurthestProblem, KCenterProblem
from pointsketch.pipelines.problems.limited import QuotaOptions
from pointsketch.pipelines.problems.maxcut import MaxCutProblem
from pointsketch.pipelines.problems.regress import RegressProblem

__all__ = ["PROBLEMS", "Problem", "QuotaOptions", "Setup", "register"]

PROBLEMS: dict[str, type[Problem]] = {
    problem.name: problem
    for problem in (
        KMeansProblem,
        KMedianProblem,
        ChooseKProblem,
        KCenterProblem,
        DiameterProblem,
        FurthestProblem,
        MaxCutProblem,
        FacilityProblem,
        F2Problem,
        RegressProblem,
    )
}
_BUILT_IN = frozenset(PROBLEMS)


def register(problem: type[Problem]) -> type[Problem]:
    """A class decorator that makes a problem known to `main` and `run`, under its `name`.

    Args:
        problem: A subclass of `Problem`. docs/architecture.md has a whole example.

    Returns:
        That class.

    Raises:
        ValueError: Its name is a built-in problem's.

    Example:
        >>> register(KMeansProblem)
        Traceback (most recent call last):
        ValueError: there is already a problem called 'kmeans'
    """
    if problem.name in _BUILT_IN:
        raise ValueError(f"there is already a problem called {problem.name!r}")
    PROBLEMS[problem.name] = problem
    return problem
