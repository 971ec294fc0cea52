"""The controller as a replay runs it: what it has been told, and what it has decided."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from app.control.day_planning import is_outdated, plan_day
from app.control.deciding import decide, is_surge
from app.control.delegating import rules_in_force, watch
from app.control.depth import deep_capable
from app.control.history import Areas, History, mean_kbps, spread_times
from app.control.kpis import KEPT_PERIODS, Kpis
from app.control.learning import FITTED_PERIODS, Learned, Learner
from app.control.rule_making import make_rules
from app.control.rules import Rule
from app.control.settings import Control
from app.control.snapshot import ControlState, Latest, Snapshot, patience_s
from app.learn.cell_states import Orders, states_in
from app.learn.periods import Period
from app.learn.spreading import spread_traffic
from solver import Network
from solver.arrays import Bools, Floats

# The search budget of one decision. The first, which starts from all cells on, gets more.
MOVES_PER_CELL = 20
FIRST_MOVES_PER_CELL = 160


class Loop:
    """With `fits_steering`, counters also teach it how phones choose a carrier."""

    def __init__(
        self, network: Network, control: Control, learned: Learned, *, fits_steering: bool
    ) -> None:
        self._areas = Areas.of(network)
        self._totals: dict[datetime, Floats] = {}
        self._by_point: dict[datetime, Floats] = {}
        self._counted: list[Period] = []
        self._learner = Learner(network, learned)
        self._fits_steering = fits_steering
        self._due: datetime | None = None
        self._planned_slices = 0
        self._snapshot = Snapshot(
            network=network,
            control=control,
            latest=Latest.empty(len(network.point_id)),
            history=History(self._areas, self._totals),
            learned=learned,
        )
        self.state = ControlState()

    def run_if_due(self, now: datetime, step: timedelta) -> None:
        snapshot = self._snapshot
        if self._due and now + step / 2 <= self._due and not is_surge(snapshot, self.state, now):
            return
        control = snapshot.control
        self._due = now + timedelta(seconds=control.period_s)
        self._plan_day_if_due(now)
        if control.mode == "delegate":
            self.state = watch(self._snapshot, self.state, now).state
            return
        # A budget in moves, unless one is set, makes a replay repeat exactly.
        if control.method == "auto" and not (control.iterations or control.time_limit_s):
            is_first = not any(cell.since for cell in self.state.cells.values())
            each = FIRST_MOVES_PER_CELL if is_first else MOVES_PER_CELL
            control = control.model_copy(update={"iterations": each * len(snapshot.network.cells)})
        self.state = decide(replace(self._snapshot, control=control), self.state, now).state

    def _plan_day_if_due(self, now: datetime) -> None:
        snapshot = self._snapshot
        delegates = snapshot.control.mode == "delegate"
        if not self._totals or not (delegates or deep_capable(snapshot).any()):
            return
        made_at = snapshot.day_plan.made_at if snapshot.day_plan else None
        if not is_outdated(snapshot.control, now, made_at, self._planned_slices, len(self._totals)):
            return
        usual_kbps = mean_kbps(self._by_point[time] for time in spread_times(self._by_point))
        known = replace(snapshot, history=History(self._areas, self._totals, usual_kbps))
        day = plan_day(known, self.state, now)
        rules = make_rules(known, day) if delegates else ()
        self._snapshot = replace(snapshot, day_plan=day.plan, rules=rules)
        self._planned_slices = len(self._totals)

    def rules(self, now: datetime) -> list[Rule]:
        return rules_in_force(self._snapshot.rules, self._snapshot.control, (), self.state, now)

    def count(self, counters: Period, on: Bools, demand_kbps: Floats | None) -> Floats:
        """Learn from a period's counters. Gives `demand_kbps`, or else what they show of it."""
        learner = self._learner
        cells = self._snapshot.network.cells
        if self._fits_steering and learner.learned.steering.periods < FITTED_PERIODS[1]:
            learner.fit_steering(counters, on)
        if demand_kbps is None:
            network = learner.network if self._fits_steering else self._snapshot.network
            demand_kbps = spread_traffic(
                network, on, counters.traffic_kbps, None, counters.prb_load
            )
        states = states_in(counters, cells, Orders.throughout(on))
        learner.add(counters, np.nan_to_num(demand_kbps), states)
        self._counted = [*self._counted[1 - KEPT_PERIODS :], counters]
        kpis = Kpis.of(self._counted, cells)
        self._snapshot = replace(self._snapshot, learned=learner.learned, kpis=kpis)
        return demand_kbps

    def measure(self, end: datetime, step: timedelta, demand_kbps: Floats) -> None:
        self._totals[end] = self._areas.totals(demand_kbps)
        self._by_point[end] = demand_kbps
        latest = self._snapshot.latest.updated(
            end, demand_kbps, patience_s(step.total_seconds(), 0)
        )
        self._snapshot = replace(self._snapshot, latest=latest)
