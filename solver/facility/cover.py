"""A proven lower bound under any interference, from set-cover programmes on HiGHS.

Every plan keeps on a cell that may serve each point, and carries each point's traffic at no less
than the cost of its best link without interference. The first is a set cover, on which branch and
bound makes slow progress, because the gaps of distant areas multiply its tree. So the points are
cut into regions, and each cell's and site's power is shared out between the regions by the duals of
the linear relaxation. Any plan pays at least each region's optimum in that region's shares, so the
sum of the optima is a bound, and the regions' gains over the relaxation add up.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from solver.arrays import Floats, Ints
from solver.budget import Budget
from solver.facility.bound import dynamic_floor
from solver.facility.facilities import Facilities
from solver.facility.program import Program
from solver.groups import PowerGroups

FIRST_REGION_SITES = 12  # each further round has regions of twice the size
RELATIVE_GAP = 1e-3
BATCH_POINTS = 2000


@dataclass(frozen=True, eq=False)
class _Costs:
    """What each cell and each power group adds while it is on."""

    cell_w: Floats
    group_w: Floats


def cover_bound_w(facilities: Facilities, budget: Budget, cores: int) -> float:
    """A power that no plan goes below. The links' loads must be the least that they can be."""
    f, (offset_w, slope_w) = facilities, dynamic_floor(facilities)
    traffic_w = f.lowest(slope_w[f.link_cell] * f.link_load)
    cell_w = f.cell_w + offset_w
    sure, opened = f.forced_on | (cell_w < 0), f.groups.totals(f.forced_on) > 0
    fixed_w = f.base_w + cell_w[sure].sum() + f.groups.awake_w[opened].sum()
    fixed_w += traffic_w[np.isfinite(traffic_w)].sum()
    costs = _Costs(cell_w * ~sure, f.groups.awake_w * ~opened)
    needs = _essential(f, budget)
    sites = len(np.unique(f.groups.member[-1]))
    best_w, cuts = 0.0, max(int(np.ceil(np.log2(sites / FIRST_REGION_SITES))), 0)
    while cuts >= 0 and needs.shape[0] and not budget.expired:
        regions = _regions(needs, f.groups.member[-1], cuts)
        best_w, cuts = (
            max(best_w, _shared_bound_w(regions, f.groups, costs, budget, cores)),
            cuts - 1,
        )
    return float(fixed_w + best_w)


def _essential(f: Facilities, budget: Budget) -> csr_array:
    """Points by cells. A point is left out if covering another one always covers it."""
    ones = np.ones(len(f.link_cell), np.int32)
    needs = csr_array((ones, (f.link_point, f.link_cell)), shape=(f.points, len(f.cap)))
    size = np.diff(needs.indptr)
    order = np.argsort(size, kind="stable")
    order = order[(size > 0)[order] & (needs @ f.forced_on == 0)[order]]
    needs, size, kept = needs[order], size[order], np.ones(len(order), bool)
    for first in range(0, len(order) * (not budget.expired), BATCH_POINTS):
        rows = first + np.flatnonzero(kept[first : first + BATCH_POINTS])
        shared = (needs[rows] @ needs.T).tocoo()
        easier = (rows[shared.row] < shared.col) & (shared.data == size[rows[shared.row]])
        kept[shared.col[easier]] = False
    return needs[np.flatnonzero(kept)]


def _regions(needs: csr_array, site: Ints, cuts: int) -> list[csr_array]:
    """The points, halved `cuts` times across the graph of the sites that cover them together."""
    if not cuts or needs.shape[0] < 2:
        return [needs]
    links = needs.tocoo()
    local = np.unique(site[links.col], return_inverse=True)[1]
    if not local.any():
        return [needs]
    heard = csr_array((np.ones(len(local)), (links.row, local)))
    joined = (heard.T @ heard).toarray()
    degree = np.diag(joined.sum(axis=1))
    fiedler = eigh(degree - joined, degree, subset_by_index=(1, 1))[1][:, 0]
    halves = np.array_split(np.argsort(heard @ fiedler / heard.sum(axis=1), kind="stable"), 2)
    return [region for half in halves for region in _regions(needs[half], site, cuts - 1)]


def _shared_bound_w(
    regions: list[csr_array], groups: PowerGroups, costs: _Costs, budget: Budget, cores: int
) -> float:
    shares = _share_out(regions, groups, costs, budget.part(0.5)) if len(regions) > 1 else [costs]

    def optimum_w(number: int) -> float:
        cover = _Cover(groups, shares[number], integer=True)
        cover.require(regions[number])
        turns_left = -(-(len(regions) - number) // cores)
        cover.program.solve(budget.part(1 / turns_left))
        return max(cover.program.bound, 0) if np.isfinite(cover.program.bound) else 0.0

    with ThreadPoolExecutor(cores) as pool:
        return sum(pool.map(optimum_w, range(len(regions))))


def _share_out(
    regions: list[csr_array], groups: PowerGroups, costs: _Costs, budget: Budget
) -> list[_Costs]:
    """Each region's part of the costs. Any parts give a bound, and the duals give a good one."""
    whole = _Cover(groups, costs, integer=False)
    readers = [whole.require(region) for region in regions]
    duals = np.ones(whole.program.highs.getNumRow())
    if whole.program.solve(budget):
        duals = np.abs(whole.program.solution()[1])
    paid = [read(duals) for read in readers]

    def parts(weights: list[Floats]) -> Floats:
        stacked = np.array(weights) + 1e-9
        return np.asarray(stacked / stacked.sum(axis=0))

    of_cells = parts([own.cell_w for own in paid])
    passed_on = (of_cells[:, None] * duals[whole.nesting]).reshape(len(regions), -1)
    of_groups = parts(
        [
            own.group_w + np.bincount(groups.member.ravel(), watts, len(groups))
            for own, watts in zip(paid, passed_on, strict=True)
        ]
    )
    return [
        _Costs(costs.cell_w * cell, costs.group_w * group)
        for cell, group in zip(of_cells, of_groups, strict=True)
    ]


class _Cover:
    """A programme over the cells and their power groups."""

    def __init__(self, groups: PowerGroups, costs: _Costs, *, integer: bool) -> None:
        # Without crossover, the duals of equal regions come out equal.
        self.program = (
            Program(mip_rel_gap=RELATIVE_GAP)
            if integer
            else Program(solver="ipm", run_crossover="off")
        )
        self._site, cell = groups.member[-1], np.arange(len(costs.cell_w))
        self._on = self.program.columns(costs.cell_w, 1, integer=integer)
        self._awake = self.program.columns(costs.group_w, 1, integer=integer)
        self.nesting = np.array(
            [
                self.program.rows(
                    len(cell), -np.inf, 0, (cell, self._on, 1), (cell, self._awake[group], -1)
                )
                for group in groups.member
            ]
        )

    def require(self, needs: csr_array) -> Callable[[Floats], _Costs]:
        """Have each point covered. Returns what reads from the duals what these points pay.

        A site counts once for a point, however many of its cells cover it. That is much tighter.
        """
        links, program = needs.tocoo(), self.program
        order = np.lexsort((links.col, self._site[links.col], links.row))
        point, cell = links.row[order], links.col[order]
        first = np.flatnonzero(np.diff(point, prepend=-1) | np.diff(self._site[cell], prepend=-1))
        known: dict[tuple[int, ...], int] = {}
        offer = [known.setdefault(tuple(cells), len(known)) for cells in np.split(cell, first[1:])]
        each, members = np.arange(len(known)), np.concatenate(list(known))
        owner, site = np.repeat(each, list(map(len, known))), self._site[[s[0] for s in known]]
        taken = program.columns(np.zeros(len(each)), np.inf)
        program.rows(needs.shape[0], 1, np.inf, (point[first], taken[offer], 1))
        by_cell = program.rows(
            len(each), -np.inf, 0, (each, taken, 1), (owner, self._on[members], -1)
        )
        by_site = program.rows(
            len(each), -np.inf, 0, (each, taken, 1), (each, self._awake[site], -1)
        )
        return lambda duals: _Costs(
            np.bincount(members, duals[by_cell][owner], len(self._on)).astype(float),
            np.bincount(site, duals[by_site], len(self._awake)).astype(float),
        )
