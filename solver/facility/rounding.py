"""The paper's Algorithm 1, which gives each point a single cell."""

import numpy as np

from solver.arrays import Floats
from solver.facility.facilities import Facilities
from solver.radio import LOAD_TOLERANCE

WHOLE = 1 - 1e-9


def round_shares(facilities: Facilities, share: Floats) -> Floats:
    """Shares of 0 or 1; under `split`, the same shares with each point's sum made exactly 1.

    Whole shares stay, and fractions are rounded up, largest first, where the cell has room. A point
    that is left over takes the nearest active cell with room (a step that the paper lacks), or else
    wakes the nearest with room, or else takes its largest share, which breaks a cap.
    """
    f = facilities
    if f.split:
        return share / np.bincount(f.link_point, share)[f.link_point]
    rounded = (share >= WHOLE).astype(float)
    room = f.cap + LOAD_TOLERANCE / 2 - f.load(rounded)
    active = f.needed(rounded)
    waiting = np.diff(f.point_start) > 0
    waiting[f.link_point[rounded > 0]] = False

    def assign(link: int) -> None:
        rounded[link] = 1
        room[f.link_cell[link]] -= f.link_load[link]
        waiting[f.link_point[link]] = False
        active[f.link_cell[link]] = True

    fractions = np.flatnonzero((share > 0) & (share < WHOLE))
    for link in fractions[np.argsort(-share[fractions], kind="stable")].tolist():
        if waiting[f.link_point[link]] and f.link_load[link] <= room[f.link_cell[link]]:
            assign(link)
    for point in np.flatnonzero(waiting):
        links = np.arange(f.point_start[point], f.point_start[point + 1])
        fitting = links[f.link_load[links] <= room[f.link_cell[links]]]
        if len(fitting):
            order = f.link_load[fitting], ~active[f.link_cell[fitting]]
            assign(fitting[np.lexsort(order)[0]])
        else:
            assign(links[share[links].argmax()])
    return rounded
