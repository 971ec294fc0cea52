"""Optional push of a configuration to the network: wake, confirm, then sleep."""

from app.actuation.credentials import WITH_SECRETS
from app.actuation.order import Ledger, News, NodeRule, Order, Outcome, Sleeps, Task
from app.actuation.sequence import Ending, push
from app.actuation.targets import HostNotAllowed, PushTarget, check_allowed

__all__ = [
    "WITH_SECRETS",
    "Ending",
    "HostNotAllowed",
    "Ledger",
    "News",
    "NodeRule",
    "Order",
    "Outcome",
    "PushTarget",
    "Sleeps",
    "Task",
    "check_allowed",
    "push",
]
