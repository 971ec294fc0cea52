"""The choice that an operator has to make: saving against users affected."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import islice

from app.control.settings import Control
from app.replay.simulation import Step
from app.replay.summary import Choice, Rates, summarise
from solver import Network, Policy

SPAN = timedelta(days=1)  # from the replay's start
BOLDER = 5  # times the default budgets
_DEFAULT = Policy().under_uncertainty()
# name: the method, and the factor on the default budgets of lost and weakened users
CHOICES = {
    "Threshold rule": ("threshold", 1),
    "Budget of zero": ("auto", 0),
    "Default budget": ("auto", 1),
    f"{BOLDER} times the default": ("auto", BOLDER),
}


def _policy(policy: Policy, factor: float) -> Policy:
    """A budget of zero is on coverage. Any sleep slows someone, so that limit stays."""
    return replace(
        policy,
        max_lost_share=factor * _DEFAULT.max_lost_share,
        max_weakened_share=factor * _DEFAULT.max_weakened_share,
        max_slowed_share=max(factor, 1) * (_DEFAULT.max_slowed_share or 0),
    )


def compare_choices(
    network: Network,
    control: Control,
    rates: Rates,
    done: Sequence[Step],
    run: Callable[[str, Network, Control], Iterable[Step]],
) -> list[Choice]:
    """Each choice over the first day of the steps that are `done`. `run` replays one anew."""
    day, found = [step for step in done if step.time < done[0].time + SPAN], []
    for name, (method, factor) in CHOICES.items():
        policy, steps = _policy(network.policy, factor), day
        if (method, policy) != (control.method, network.policy):
            other = control.model_copy(update={"method": method})
            steps = list(islice(run(name, network.replace(policy=policy), other), len(day)))
        totals = summarise(steps, control, rates)
        shown = totals.model_dump(include={"saved_ratio", "switches_per_cell_day", "users"})
        found.append(Choice(name=name, **shown))
    return found
