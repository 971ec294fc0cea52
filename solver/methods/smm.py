"""`smm` and `smm-load-aware`: the paper's Algorithms 2 and 3."""

from solver.arrays import Floats
from solver.budget import Budget
from solver.facility.facilities import Facilities, Siting
from solver.facility.rounding import round_shares
from solver.facility.smm import descend
from solver.methods.alternation import alternate
from solver.problem import MethodResult, Problem


def smm(problem: Problem) -> MethodResult:
    """One pass that plans for worst-case interference."""
    return alternate(problem, propose, load_aware=False)


def smm_load_aware(problem: Problem) -> MethodResult:
    """Passes that each plan for the interference that the last one left."""
    return alternate(problem, propose, load_aware=True)


def propose(facilities: Facilities, start: Floats, budget: Budget) -> Siting:
    """Descend, round, and switch off the cells that serve no point."""
    share = round_shares(facilities, descend(facilities, start, budget).share)
    return Siting(facilities.needed(share), share)
