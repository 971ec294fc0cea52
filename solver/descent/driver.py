"""Steps the descent on the model's own traffic, and wakes cells until the result verifies."""

import math
from typing import Literal

import numpy as np

from solver import baseline, coverage, energy, tuning
from solver.arrays import Bools, Floats, Ints, starts
from solver.budget import OVERRUN_S, Budget
from solver.descent import cover, effects, margins
from solver.descent.choosing import budget_prices, make_moves
from solver.descent.effects import Moves
from solver.descent.usage import Usage
from solver.model import ledger
from solver.model.assessment import Solution
from solver.model.traffic import carry, settle
from solver.problem import Problem
from solver.records import NONE

# The moves of a step. `switch` has both sleeps and wakes, and `swap` also one cell for another.
Kind = Literal["sleep", "wake", "switch", "swap"]
TIED = 0.002  # of a move's saving: a price is set just above that at which the move stops paying


class Descent:
    """One set of cells that is being improved, and the best within all limits that it has passed.

    Attributes:
        usage: Of the present set.
        moves_made: So far.
        pending_w: What the sleeps that paid in the last step, and had to wait, would save.
    """

    def __init__(self, problem: Problem, on: Bools) -> None:
        self.problem = problem
        network = problem.network
        cells = network.cells
        assert problem.all_on.speeds is not None
        self._all_on = problem.all_on.speeds, problem.all_on.load
        self._cap = problem.cap
        if not network.steered:
            phones = settle(network, problem.demand_kbps, cells.in_service)
            self._cap = np.maximum(problem.cap, baseline.UNCERTAIN_LOAD_ROOM * phones.load)
            self._all_on = problem.all_on.speeds, phones.load
        self._free = cells.in_service & ~problem.forced_on
        self._awake_w = cells.static_w - cells.sleep_w + problem.switching_w
        self._switches = np.zeros(len(cells), np.int64)
        self._risks = ledger.new_ledger(network)
        self._partners = np.full((len(cells), effects.PARTNERS), NONE)
        self._listeners = effects.listeners_of(network)
        self._margins: margins.Margins | None = None
        self._load = problem.all_on.load
        self.best_on: Bools | None = None
        self._best_w = math.inf
        self.moves_made = 0
        self.pending_w = 0.0
        self._restart(on)

    @property
    def on(self) -> Bools:
        return self._risks.on.copy()

    def _restart(self, on: Bools) -> None:
        self._cover = cover.new_cover(self.problem.network, on, self._awake_w, self._risks)
        self._settle(tuning.FIRST_SETTLING_ROUNDS)

    def _settle(self, rounds: int) -> None:
        """Bring the traffic up to date, and see how much of each limit is used."""
        problem = self.problem
        network = problem.network
        self._traffic = settle(
            network,
            problem.demand_kbps,
            self.on,
            start=self._load,
            rounds=rounds,
            tolerance=tuning.SETTLED_LOAD,
        )
        self._load = self._traffic.load
        self.usage = Usage(network.policy, self._traffic, self._risks, self._cap, self._all_on)
        objective_w = energy.power_w(network.cells, self.on, self._load)
        objective_w += float(problem.switching_w @ self.on)
        if self.usage.within_limits and objective_w < self._best_w:
            self.best_on = self.on
            self._best_w = objective_w

    def step(self, kind: Kind) -> bool:
        """Make the moves that pay. Returns whether there was any."""
        problem = self.problem
        moves = self._moves(kind)
        if not len(moves.cell):
            return False
        known = self._priced()
        speed_change, partners = effects.estimate(self._listeners, self._traffic, known, moves)
        cover_change = cover.estimate(self._cover, moves)
        single = np.diff(moves.start) == 1
        first_cell = moves.cell[moves.start[:-1]]
        self._partners[first_cell[single]] = partners[single]
        watts = speed_change[:, 0] + cover_change[:, 0] + tuning.LEAST_GAIN * problem.scale_w
        use = np.c_[speed_change[:, 1:], cover_change[:, 1:]]
        use[np.abs(use[:, 0]) < tuning.LEAST_EXCESS, 0] = 0
        watts[self._too_much_for_its_area(first_cell, use[:, 1]) & self.on[first_cell]] = np.inf
        if kind == "sleep":  # no wake will make room for these
            watts[(use > np.maximum(self.usage.room, 0)).any(axis=1)] = np.inf
        allowed = np.isfinite(watts)
        cost_w = watts + use @ budget_prices(watts[allowed], use[allowed], self.usage.room)
        paying = np.flatnonzero(cost_w < 0)
        if not len(paying):  # a price shuts out all of several equal moves, although one may fit
            paying = np.flatnonzero((watts < 0) & (cost_w <= -TIED * watts))
        order = paying[np.argsort(cost_w[paying], kind="stable")]
        was_on = self.on
        sleeps_left = problem.max_sleeps - int((problem.start_on & ~was_on).sum())
        made = make_moves(
            self._cover,
            moves,
            order,
            partners,
            use,
            self.usage.room.copy(),
            problem.start_on,
            sleeps_left,
        )
        waiting = np.setdiff1d(paying[single[paying]], made)
        self.pending_w = float(-np.minimum(watts[waiting], 0).sum()) if len(made) else 0.0
        self.moves_made += len(made)
        self._switches += was_on != self.on
        if len(made):
            del self._traffic  # a large network has no room for two
            self._settle(tuning.SETTLING_ROUNDS)
        return len(made) > 0

    def _priced(self) -> margins.Margins:
        rounds = tuning.PRICING_ROUNDS + (self._margins is None)
        known = self._margins or margins.new_margins(self.problem.network, self._traffic.users)
        known.cells["aim"] = self.usage.load_aim
        known.area_weight[:] = self.usage.slowed_areas / self._all_on[0].area_users.clip(1e-12)
        margins.update(known, self._traffic, rounds)
        self._margins = known
        return known

    def _too_much_for_its_area(self, cell: Ints, speed_loss: Floats) -> Bools:
        """Whether the part of a loss that falls on the cell's own site would pass its limit."""
        area_users = self._all_on[0].area_users
        site = self.problem.network.cells.site_index[cell]
        area = np.minimum(site, len(area_users) - 1)
        room = self.usage.area_room[area].clip(0)
        own_loss = tuning.OWN_AREA_LOSS * speed_loss / area_users[area].clip(1e-12)
        too_much: Bools = (site == area) & (area_users[area] > 0) & (own_loss > room)
        return too_much

    def _moves(self, kind: Kind) -> Moves:
        on = self.on
        may_sleep = on & self._free & (self._switches < tuning.MOST_SWITCHES) & (kind != "wake")
        may_wake = ~on & self._free & (kind != "sleep")
        cell = np.flatnonzero(may_sleep | may_wake)
        parts = [(np.arange(len(cell)), cell)]
        groups = self.problem.network.cells.groups
        cells_on = groups.totals(on)
        whole = (cells_on > 1) & (groups.totals(may_sleep) == cells_on) & (groups.awake_w > 0)
        level, cell = (whole[groups.member] & on).nonzero()
        parts.append((len(on) + groups.member[level, cell], cell))
        if kind == "swap":
            partners = self._partners[:, : tuning.SWAPS]
            cell, rank = (may_wake[:, None] & may_sleep[partners] & (partners != NONE)).nonzero()
            pair = len(on) + len(groups) + np.arange(len(cell))
            parts += [(pair, cell), (pair, partners[cell, rank])]
            # A sleeping cell may also take the place of all of those partners at once.
            merging = np.bincount(cell)[cell] > 1
            merge = 2 * len(on) + len(groups) + len(cell)
            woken = np.unique(cell[merging])
            parts += [
                (merge + woken, woken),
                (merge + cell[merging], partners[cell, rank][merging]),
            ]
        move, cell = map(np.concatenate, zip(*parts, strict=True))
        move = np.unique(move, return_inverse=True)[1]
        return Moves(starts(move, 0), cell[np.argsort(move, kind="stable")])

    def run(self, kind: Kind, budget: Budget) -> bool:
        """Step until no move pays. Returns False if the budget ended first.

        Switches and swaps can undo each other for long. With no clock to end that, they stop once
        they gain next to nothing.
        """
        patience = tuning.IDLE_STEPS.get(kind) if budget.left_s == math.inf else None
        idle_steps = 0
        while not budget.expired and self.moves_made < (budget.iterations or math.inf):
            worthwhile_w = self._best_w - tuning.WORTHWHILE_STEP * self.problem.all_on.power_w
            if not self.step(kind):
                return True
            idle_steps = 0 if self._best_w <= worthwhile_w else idle_steps + 1
            if idle_steps == patience:
                return True
        return False

    def wake_within_limits(self) -> None:
        """It takes a few steps even if time is up, since the other way is to wake every cell."""
        for _ in range(tuning.WAKING_STEPS):
            if self.usage.within_limits:
                break
            if not self.step("wake"):
                self._restart(self._with_helpers())

    def verified(self, on: Bools) -> Solution:
        """`on`, with cells woken until it verifies; at worst all of them. It ends the descent."""
        problem = self.problem
        for attempt in range(tuning.REPAIRS):
            del self._traffic  # the verifier settles its own
            if not (found := problem.judge_cells(on)).faults:
                return found
            if attempt >= tuning.SURE_REPAIRS and problem.budget.shifted(OVERRUN_S).expired:
                break
            self._lower_risk_aims(found)
            self._load = found.load
            self._restart(found.on)
            self.wake_within_limits()
            on = self.on
            if (on == found.on).all():
                on = self._with_helpers(found.load > problem.cap)
        return problem.all_on

    def _lower_risk_aims(self, found: Solution) -> None:
        """Wherever the verifier saw more risk than the closed form does."""
        if found.risk is not None and (over := found.risk.exceeded).any():
            ledger.switch_to(self._risks, found.on)
            allowed = tuning.RISK_AIM * found.risk.limit[over] / found.risk.share[over]
            self._risks.aim[over] = np.maximum(self._risks.risk[over] * allowed, 1e-12)

    def _with_helpers(self, overloaded: Bools | bool = False) -> Bools:
        """The cells that are on, and more where no wake seems to mend an excess.

        For each such cell, that is the sleeping one whose traffic it carries most. If there is
        none, it is the nearest ring of sleeping cells.
        """
        network = self.problem.network
        on = self.on
        slowed = np.isin(network.cells.site_index, np.flatnonzero(self.usage.slowed_areas))
        troubled = (slowed & on) | self.usage.overloaded | overloaded
        theirs = self._traffic.user_shares()[:, np.flatnonzero(troubled)].T
        all_on = carry(network, self.problem.demand_kbps, self.problem.all_on.on, self._all_on[1])
        taken = (theirs.multiply(all_on.demand_bps + 1e-9) @ all_on.user_shares()).multiply(~on)
        taken = taken.tocsr()
        helpers = taken.argmax(axis=1)[taken.sum(axis=1) > 0] if troubled.any() else []
        if not len(helpers):
            return coverage.with_nearest_asleep(network, on, troubled)
        on[helpers] = True
        return on
