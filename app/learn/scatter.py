"""The offset and the spread of a whole network's signals, fitted to its weakest reports.

Phones with no service send nothing, so the likelihood is truncated: it looks only at levels at
which every phone still has service. All strong levels are one class, so the weak tail decides.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from solver import Policy
from solver.arrays import Floats

WEAK_SHARE = 0.3
GAP_EDGES_DB = (2.5, 5.5, 8.5)  # phones list at least the cells this near to their strongest
SITE_FACTORS = (0.5, 0.65, 0.8, 1.0, 1.25, 1.6)  # on the variance of the site term
COMMON_SHARES = 0.1, 2.5
MOST_OFFSET_DB = 25.0
# What is believed before any report: standard deviations of the offset, and of a variance's log.
PRIOR_OFFSET_DB, PRIOR_LOG_VARIANCE = 5.0, 0.3
STRAY_SHARE = 1e-5  # of each class, so that no report is impossible


@dataclass(frozen=True)
class Scatter:
    """Extra loss, and the variances of the two terms as shares of the stated `sigma_db ** 2`."""

    offset_db: float
    common_share: float
    site_share: float


def share_above(margin_db: Floats, common_db: float, policy: Policy, outdoors: float) -> Floats:
    """The chance that the common term stays within a margin, if this share of users is outdoors."""
    inside = ndtr(margin_db / max(np.hypot(common_db, policy.wall_sigma_db), 0.1))
    outside = ndtr((margin_db + policy.wall_loss_db) / max(common_db, 0.1))
    share: Floats = (1 - outdoors) * inside + outdoors * outside
    return share


def fit_scatter(
    reported: tuple[Floats, Floats],
    simulated: Callable[[float], tuple[Floats, Floats]],
    weight: Floats,
    *,
    sigma_db: float,
    lowest_dbm: float,
    outdoors: float,
    policy: Policy,
) -> Scatter:
    """The most probable scatter.

    Args:
        reported: The reports' levels and gaps.
        simulated: Those of simulated phones, before their common term, for a `site_share`.
        weight: How many reports each phone stands for.
        lowest_dbm: Weaker reports are left out, since some of their kind are never sent.
        outdoors: The share of the reports that were made outdoors.
    """
    first_dbm = np.floor(lowest_dbm) + 0.5
    last_dbm = max(float(np.quantile(reported[0], WEAK_SHARE)), first_dbm + 8)
    edges_dbm, gap_edges_db = np.arange(first_dbm, last_dbm, 2), [-1, *GAP_EDGES_DB, 1e9]

    def counted(heard: tuple[Floats, Floats], edges: Floats, each: Floats | None) -> Floats:
        gap_db = np.minimum(heard[1], 1e3)
        return np.histogram2d(heard[0], gap_db, (edges, gap_edges_db), weights=each)[0]

    def pooled(table: Floats) -> Floats:
        return np.append(table[:-1], table[-1].sum())

    seen = pooled(counted(reported, np.append(edges_dbm, 1e3), None))
    grid_dbm = np.arange(-170.0, -19)
    margin_db = (grid_dbm[1:] - 0.5) - edges_dbm[:, None]
    stated = np.log(np.clip(policy.site_correlation, *COMMON_SHARES))

    def cost(guess: Floats, phones: Floats) -> float:
        offset_db, common_db = guess[0], sigma_db * np.exp(guess[1] / 2)
        above = share_above(margin_db - offset_db, common_db, policy, outdoors) @ phones
        chance = pooled(-np.diff(above, axis=0, append=0)) / max(above[0].sum(), 1e-300)
        doubt = (offset_db / PRIOR_OFFSET_DB) ** 2 + ((guess[1] - stated) / PRIOR_LOG_VARIANCE) ** 2
        return float(doubt / 2 - seen @ np.log(chance + STRAY_SHARE))

    fits = []
    bounds = [(-MOST_OFFSET_DB, MOST_OFFSET_DB), np.log(COMMON_SHARES)]
    for factor in SITE_FACTORS:
        site_share = factor * (1 - policy.site_correlation)
        phones = counted(simulated(site_share), grid_dbm, weight)
        found = minimize(cost, [0, stated], (phones,), "L-BFGS-B", bounds=bounds)
        scatter = Scatter(float(found.x[0]), float(np.exp(found.x[1])), site_share)
        fits.append((found.fun + (np.log(factor) / PRIOR_LOG_VARIANCE) ** 2 / 2, scatter))
    return min(fits, key=lambda fit: fit[0])[1]
