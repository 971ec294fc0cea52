"""Cells, points and the sparse links between them."""

import copy
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from solver import coverage, link_budget
from solver.arrays import NOT_NEGATIVE, Bools, Floats, Ints, floats, indices, or_unset, starts
from solver.cells import Cells, unique_ids
from solver.jit import kernel
from solver.policy import Policy

T = TypeVar("T")
# The properties of cells on which the order and the use of links depend.
_SHAPING = (
    *("site_index", "carrier_index", "tx_power_dbm", "bandwidth_mhz", "subcarrier_khz"),
    *("in_service", "indoor", "is_nr", "standalone", "device_share"),
)


class Network:
    """Everything about a network but its demand. Treat it as immutable.

    Args:
        cells: The cells.
        point_id: The test points' names.
        link_cell, link_point: For each link, the index of its cell and of its point.
        loss_db: Each link's path loss, antenna gains included. A missing pair has no signal.
        policy: The rules to plan under; the defaults if None.
        sigma_db: The standard deviation of the true loss around each link's `loss_db`, for users
            near the point. None takes the path loss as exact. NaN takes the other links' highest.
        users: How many users each point stands for, in any unit.

    Attributes:
        link_cell, link_point, loss_db, sigma_db: As given, but sorted by point, then carrier, then
            strongest first, and without those of indoor cells. The links of one point on one
            carrier form a *layer* and interfere.
        point_start, layer_start: Where each point's and each layer's links begin, plus the end.
        link_layer: Each link's layer.
        rsrp_dbm: Each link's received power in one sub-carrier.
        link_snr: Each link's received power over the noise, as a ratio.
        traffic_snr: The same, for the users who cause traffic: see `coverage.traffic_snr`.
        covering: Whether the link may serve: see `solver.coverage`.
        reachable: Whether the point has such a link. The others are left out of every plan.
        layer_device_share: The share of a point's phones that can use each layer.
        anchoring: Whether the link gives cover alone, to all of its point's phones.
        usable_hz: Each cell's bandwidth for downlink traffic, with its MIMO gain and load factor.
        eta_bw, eta_sinr: Each cell's efficiencies, with the policy's filled in.
    """

    def __init__(
        self,
        cells: Cells,
        point_id: Iterable[object],
        link_cell: ArrayLike,
        link_point: ArrayLike,
        loss_db: ArrayLike,
        policy: Policy | None = None,
        *,
        sigma_db: ArrayLike | None = None,
        users: ArrayLike = 1.0,
    ) -> None:
        self.point_id = unique_ids("point_id", point_id)
        self.users = floats("users", users, len(self.point_id), NOT_NEGATIVE)
        if len(self.users) and not self.users.any():
            raise ValueError("users is 0 at every point")
        cell = indices("link_cell", link_cell, len(cells))
        point = indices("link_point", link_point, len(self.point_id))
        if len(cell) != len(point):
            raise ValueError(f"link_cell has {len(cell)} links, but link_point has {len(point)}")
        loss = floats("loss_db", loss_db, len(cell), ("within ±500 dB", lambda x: abs(x) <= 500))
        sigma = _stated(sigma_db, len(cell))
        if cells.indoor.any():
            kept = ~cells.indoor[cell]
            cell, point, loss = cell[kept], point[kept], loss[kept]
            sigma = None if sigma is None else sigma[kept]
        self._given_policy = policy or Policy()
        self.policy = (
            self._given_policy if sigma is None else self._given_policy.under_uncertainty()
        )
        self._adopt(cells)
        rsrp_dbm = link_budget.reference_dbm(cells)[cell] - loss
        self.point_start = starts(point, len(self.point_id))
        order, self.link_layer, twice = _sort_links(
            self.point_start, point, cell, cells.carrier_index, rsrp_dbm
        )
        if twice >= 0:
            pair = f"cell {cells.cell_id[cell[twice]]!r} and point {self.point_id[point[twice]]!r}"
            raise ValueError(f"{pair} have more than one link")
        self.link_cell: Ints = cell[order]
        self.link_point: Ints = point[order]
        self.loss_db: Floats = loss[order]
        self.sigma_db: Floats | None = None if sigma is None else sigma[order]
        self.rsrp_dbm: Floats = rsrp_dbm[order]
        self.layer_start = starts(self.link_layer, 0)
        noise_figure_db = self.policy.noise_figure_db
        self.link_snr = link_budget.snr(cells, self.link_cell, self.rsrp_dbm, noise_figure_db)
        self.layer_device_share: Floats = coverage.layer_device_shares(self)
        self.anchoring: Bools = (self.layer_device_share == 1)[self.link_layer]
        self.covering: Bools = coverage.covering_links(self)
        self.reachable: Bools = coverage.points_with(self, self.covering)
        self.traffic_snr: Floats = coverage.traffic_snr(self)
        self._derived: dict[object, Any] = {}

    def _adopt(self, cells: Cells) -> None:
        """Take all from the cells that does not concern the links."""
        self.cells = cells
        hz = cells.bandwidth_mhz * 1e6 * cells.downlink_share * cells.mimo_gain
        self.usable_hz: Floats = hz * (1 - cells.signalling_share) / cells.load_factor
        self.eta_bw: Floats = np.nan_to_num(cells.eta_bw, nan=self.policy.eta_bw)
        self.eta_sinr: Floats = np.nan_to_num(cells.eta_sinr, nan=self.policy.eta_sinr)

    @classmethod
    def from_matrix(
        cls, loss_db: ArrayLike, cells: Cells | None = None, policy: Policy | None = None
    ) -> "Network":
        """A network from a cells-by-points matrix of path loss. NaN or infinity is no signal."""
        matrix = np.asarray(loss_db, np.float64)
        if matrix.ndim != 2 or (cells is not None and len(matrix) != len(cells)):
            raise ValueError(f"loss_db needs one row a cell, but has shape {matrix.shape}")
        cell, point = np.nonzero(matrix < np.inf)
        cells = cells or Cells(range(len(matrix)))
        return cls(cells, range(matrix.shape[1]), cell, point, matrix[cell, point], policy)

    def replace(
        self,
        *,
        cells: Cells | None = None,
        policy: Policy | None = None,
        loss_db: ArrayLike | None = None,
        sigma_db: ArrayLike | None = None,
        users: ArrayLike | None = None,
    ) -> "Network":
        """The same points and links, with the given parts changed. Links are in this one's order.

        It is quick if only cells' capacity and power change.
        """
        cells, policy = cells or self.cells, policy or self._given_policy
        same = (
            np.array_equal(getattr(cells, name), getattr(self.cells, name), equal_nan=True)
            for name in _SHAPING
        )
        only_cells = loss_db is None and sigma_db is None and users is None
        if only_cells and policy in (self.policy, self._given_policy) and all(same):
            twin = copy.copy(self)
            twin._adopt(cells)
            return twin
        return Network(
            cells,
            self.point_id,
            self.link_cell,
            self.link_point,
            self.loss_db if loss_db is None else loss_db,
            policy,
            sigma_db=self.sigma_db if sigma_db is None else sigma_db,
            users=self.users if users is None else users,
        )

    def find_links(self, cell: Ints, point: Ints) -> Ints:
        """The link of each (cell, point) pair, or -1 where there is none."""
        cell = indices("cell", cell, len(self.cells))
        point = indices("point", point, len(self.point_id))
        return _find_links(self.point_start, self.link_cell, cell, point)


def once_for_links(derive: Callable[[Network], T]) -> Callable[[Network], T]:
    """Keep a result with the network. It must not depend on cells' capacity or power."""

    @wraps(derive)
    def kept(network: Network) -> T:
        if derive not in network._derived:
            network._derived[derive] = derive(network)
        found: T = network._derived[derive]
        return found

    return kept


def _stated(sigma_db: ArrayLike | None, links: int) -> Floats | None:
    """Each link's uncertainty, or None if no link has any."""
    if sigma_db is None:
        return None
    rule = or_unset(("from 0 to 30 dB", lambda x: (x >= 0) & (x <= 30)))
    sigma = floats("sigma_db", sigma_db, links, rule)
    return np.nan_to_num(sigma, nan=np.nanmax(sigma)) if (sigma > 0).any() else None


@kernel
def _sort_links(
    point_start: Ints, point: Ints, cell: Ints, carrier: Ints, rsrp_dbm: Floats
) -> tuple[Ints, Ints, int]:
    """The sorted order, each sorted link's layer, and a repeated link or -1.

    Equal signals go by cell, so that the order of the input rows changes nothing.
    """
    order, layer = np.empty(len(point), np.int64), np.empty(len(point), np.int64)
    free = point_start.copy()
    for link in range(len(point)):
        order[free[point[link]]] = link
        free[point[link]] += 1
    seen, layers = np.full(len(carrier), -1), 0
    for p in range(len(point_start) - 1):
        first, end = point_start[p], point_start[p + 1]
        for gap in (132, 57, 23, 10, 4, 1):  # Shell sort: a point has few links
            for i in range(first + gap, end):
                link, j = order[i], i
                key = (carrier[cell[link]], -rsrp_dbm[link], cell[link])
                while j - gap >= first:
                    other = order[j - gap]
                    if (carrier[cell[other]], -rsrp_dbm[other], cell[other]) <= key:
                        break
                    order[j], j = other, j - gap
                order[j] = link
        for i in range(first, end):
            c = cell[order[i]]
            if seen[c] == p:
                return order, layer, order[i]
            seen[c] = p
            layers += i == first or carrier[c] != carrier[cell[order[i - 1]]]
            layer[i] = layers - 1
    return order, layer, -1


@kernel
def _find_links(point_start: Ints, link_cell: Ints, cell: Ints, point: Ints) -> Ints:
    found = np.full(len(cell), -1)
    for i in range(len(cell)):
        for link in range(point_start[point[i]], point_start[point[i] + 1]):
            if link_cell[link] == cell[i]:
                found[i] = link
                break
    return found
