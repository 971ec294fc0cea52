"""The sparse links between cells and points, as the coverage rules read them."""

import numpy as np

from solver import link_budget
from solver.arrays import Bools, Floats, Ints
from solver.cells import Cells
from solver.policy import Policy


class Links:
    """The arrays of a `solver.Network`, which fills them in.

    Links are sorted by point, then carrier, then strongest first, and those of indoor cells are
    left out. The links of one point on one carrier form a *layer* and interfere.
    """

    cells: Cells
    policy: Policy
    point_id: list[str]
    must_cover: Bools  # for each point
    link_cell: Ints
    link_point: Ints
    link_layer: Ints
    point_start: Ints  # where each point's links begin, plus the end
    layer_start: Ints  # likewise
    loss_db: Floats
    sigma_db: Floats | None  # None if the path loss is exact
    rsrp_dbm: Floats  # the received power in one sub-carrier
    layer_device_share: Floats  # the share of a point's phones that can use each layer
    anchoring: Bools  # whether the link gives cover alone, to all of its point's phones
    covering: Bools  # whether the link may serve
    reachable: Bools  # whether the point has such a link; the others are left out of every plan

    @property
    def link_snr(self) -> Floats:
        """The received power over the noise, as a ratio. It is seldom read, and so not kept."""
        noise_figure_db = self.policy.noise_figure_db
        return link_budget.snr(self.cells, self.link_cell, self.rsrp_dbm, noise_figure_db)

    def links_at(self, points: Ints) -> Ints:
        """Every link of `points`, in the network's order if the points are sorted."""
        first = self.point_start[points]
        count = self.point_start[points + 1] - first
        links: Ints = np.repeat(first - (count.cumsum() - count), count) + np.arange(count.sum())
        return links
