"""Celltide's optimiser: arrays in, verified plan out. The names here are its stable API."""

from solver.cells import Cells
from solver.constraints import Constraints
from solver.methods.threshold import Thresholds
from solver.network import Network
from solver.plan import Plan, Stage, UserImpact
from solver.policy import Policy
from solver.solving import METHODS, evaluate, solve, verify, warm_up

__all__ = [
    "METHODS",
    "Cells",
    "Constraints",
    "Network",
    "Plan",
    "Policy",
    "Stage",
    "Thresholds",
    "UserImpact",
    "evaluate",
    "solve",
    "verify",
    "warm_up",
]
