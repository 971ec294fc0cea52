"""What would break if one cell slept, worked out in its neighbourhood."""

from dataclasses import dataclass

import numpy as np

from app.control.neighbourhood import Neighbourhood, links_at, links_of
from solver import Network, baseline, coverage
from solver.arrays import Bools, Floats, Ints
from solver.assignment.state import TrafficState
from solver.radio import LOAD_TOLERANCE
from solver.users import ledger
from solver.users.signals import signals
from solver.users.speed import speeds
from solver.verification import Solution


@dataclass(frozen=True, kw_only=True)
class Sleep:
    """The modelled effect of one more sleep. Cells and points are the whole network's indices.

    Attributes:
        bare_points: Those that it would leave with no cover.
        overloaded: The load of each cell that it would take past its limit, highest first.
        slowed_share: The further share of all users who would be slow; 0 with no limit on them.
    """

    bare_points: Ints
    overloaded: dict[int, float]
    slowed_share: float
    saving_w: float


def _balanced(network: Network, demand_kbps: Floats, *sets: Bools) -> list[Solution]:
    """As `solver.evaluate` balances each set of cells, without judging what users get."""
    blank, no_cap = TrafficState(network, demand_kbps), np.full(len(network.cells), np.inf)
    all_on = baseline.balanced(network, demand_kbps, blank.copy(), network.cells.in_service, no_cap)
    blank.work.cells["cap"] = blank.work.cells["aim"] = cap = baseline.caps(network, all_on)
    return [baseline.balanced(network, demand_kbps, blank.copy(), on, cap) for on in sets]


def try_sleep(whole: Network, on: Bools, demand_kbps: Floats, cell: int) -> Sleep:
    near = Neighbourhood.around(whole, on, demand_kbps, cell)
    network, kbps, before = near.network, demand_kbps[near.points], on[near.cells]
    after = before & (near.cells != cell)
    now, without = _balanced(network, kbps, before, after)
    limit = np.maximum(now.load, network.policy.max_load) + LOAD_TOLERANCE
    over = [c for c in np.argsort(-without.load) if without.load[c] > limit[c]]
    holes = coverage.uncovered_points(network, before)
    bare = np.setdiff1d(coverage.uncovered_points(network, after), holes)
    slowed = 0.0
    if network.policy.max_slowed_share is not None:
        slowed = (speeds(network, kbps, after).slow - speeds(network, kbps, before).slow).sum()
    return Sleep(
        bare_points=near.points[bare],
        overloaded={int(near.cells[c]): float(without.load[c]) for c in over},
        slowed_share=float(slowed * signals(whole).users[near.points].sum()),
        saving_w=now.power_w - without.power_w,
    )


def broken_budget(network: Network, on: Bools, cell: int) -> tuple[int, int | None] | None:
    """The harm whose risk the cell's sleep would take past the search's aim, if any.

    With it comes the area where that happens, or None for the whole network.
    """
    book = ledger.new_ledger(network)
    ledger.switch_to(book, on)
    before = np.maximum(book.risk, book.aim)
    ledger.switch_to(book, on & (np.arange(len(on)) != cell))
    excess = book.risk / before
    if excess.max() <= 1 + 1e-6:
        return None
    row, harm = divmod(int(excess.argmax()), excess.shape[1])
    return harm, row - 1 if row else None


def carriers_of_traffic(
    tables: Network, whole: Network, on: Bools, demand_kbps: Floats, cell: int
) -> dict[int, float]:
    """What each cell carries at the points where `cell` would be its carrier's strongest.

    Args:
        tables: `whole` without its outages.
    """
    heard = links_at(tables, tables.link_point[links_of(tables, cell)])
    heard = heard[tables.cells.in_service[tables.link_cell[heard]]]
    first = heard[np.diff(tables.link_layer[heard], prepend=-1) > 0]
    if not len(home := tables.link_point[first[tables.link_cell[first] == cell]]):
        return {}
    near = Neighbourhood.around(whole, on, demand_kbps, cell)
    (found,) = _balanced(near.network, demand_kbps[near.points], on[near.cells])
    point = near.points[near.network.link_point[found.link]]
    carried = found.share * demand_kbps[point] * np.isin(point, home)
    kbps = np.bincount(near.network.link_cell[found.link], carried)
    return {int(near.cells[c]): float(kbps[c]) for c in np.argsort(-kbps) if kbps[c] > 0}
