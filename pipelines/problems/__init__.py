"""The problems that the command solves. Listing one here gives it a command and a job table."""

from pointsketch.pipelines.problems.base import Problem
from pointsketch.pipelines.problems.clustering import KMeans, KMedian
from pointsketch.pipelines.problems.f2 import F2
from pointsketch.pipelines.problems.facility import Facility
from pointsketch.pipelines.problems.kcenter import Diameter, KCenter
from pointsketch.pipelines.problems.maxcut import MaxCut
from pointsketch.pipelines.problems.regress import Regress

PROBLEMS: dict[str, type[Problem]] = {
    problem.name: problem
    for problem in (KMeans, KMedian, KCenter, Diameter, MaxCut, Facility, F2, Regress)
}

__all__ = ["PROBLEMS", "Problem"]
