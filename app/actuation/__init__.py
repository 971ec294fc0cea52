"""Optional push of a configuration to the network: wake, confirm, then sleep."""

from app.actuation.credentials import WITH_SECRETS
from app.actuation.desired import DesiredStates, Ledger, Outcome
from app.actuation.sequence import PushResult, push
from app.actuation.targets import HostNotAllowed, PushTarget, check_allowed

__all__ = [
    "WITH_SECRETS",
    "DesiredStates",
    "HostNotAllowed",
    "Ledger",
    "Outcome",
    "PushResult",
    "PushTarget",
    "check_allowed",
    "push",
]
