"""`mip` and `mip-load-aware`: the exact solver in the place of sMM."""

import numpy as np

from solver.arrays import Floats
from solver.budget import Budget
from solver.facility.facilities import Facilities, Siting
from solver.facility.mip import optimise
from solver.methods import smm
from solver.methods.alternation import alternate
from solver.problem import MethodResult, Problem

# Past these sizes HiGHS finds nothing in any useful time, and overruns its time limit.
MAX_LINKS = 60_000
MAX_POINTS = 20_000


def mip(problem: Problem) -> MethodResult:
    """The optimum for worst-case interference, with a bound if the policy is `worst_case`."""
    return alternate(_small_enough(problem), propose, load_aware=False)


def mip_load_aware(problem: Problem) -> MethodResult:
    """The load-aware alternation, with the optimum of each round."""
    return alternate(_small_enough(problem), propose, load_aware=True)


def _small_enough(problem: Problem) -> Problem:
    if (points := len(problem.network.point_id)) > MAX_POINTS:
        raise ValueError(f"the MIP takes at most {MAX_POINTS:,} points, not {points:,}: use auto")
    return problem


def propose(facilities: Facilities, start: Floats, budget: Budget) -> Siting:
    """Improve on sMM's answer. With too many links, only on the lightest, and with no bound."""
    f = facilities
    start = smm.propose(f, start, budget).share
    if len(start) <= MAX_LINKS:
        return optimise(f, start, budget)
    kept = start > 0
    for _ in range(MAX_LINKS // f.points - 1):
        kept[f.best_links(np.where(kept, np.inf, f.link_load))] = True
    found = optimise(f.only(kept), start[kept], budget)
    share = np.zeros(len(start))
    share[kept] = found.share
    return Siting(found.on, share)
