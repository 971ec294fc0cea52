"""What measurement reports say of a network's path loss, its uncertainty and its users' places.

Reports with a position were made outdoors. They correct single points, and show where users are.
Those without one include the users indoors, who are the ones at risk. They set the offset and the
spread of the whole network and of each area, and only they lower the policy's `bias_db`.
"""

from dataclasses import dataclass, replace

import numpy as np

from app.learn.phones import SILENT_DBM, Phones
from app.learn.reports import Evidence
from app.learn.scatter import WEAK_SHARE, Scatter, fit_scatter, share_above
from solver import Network, Policy, coverage
from solver.arrays import Floats, Ints
from solver.users.signals import signals

HALF_TRUST_REPORTS = 30  # in one area
LEAST_ALLOWANCE_SHARE = 0.1  # of `bias_db`, for what no fit can capture
AREA_SIGMA_DB = 3.0  # of an area's offset, before any report
PLACE_SHARE = 0.2  # of the stated variance: what all users near one point have in common
SERVICE_MARGIN_DB = 3.0  # above the level at which service ends, every phone can report
USERS_FACTORS = 0.2, 4.0
PRIOR_REPORTS = 3  # the weight of the points table's `users` in each group of points
STEP_DB = 0.25


@dataclass(frozen=True, eq=False, kw_only=True)
class Correction:
    """For each point: extra loss, and factors on `sigma_db` and `users`. And the policy's part."""

    offset_db: Floats
    sigma_factor: Floats
    users_factor: Floats
    site_correlation: float
    allowance_share: float

    def policy(self, stated: Policy) -> Policy:
        bias_db = stated.bias_db * self.allowance_share
        return replace(stated, bias_db=bias_db, site_correlation=self.site_correlation)

    def applied_to(self, network: Network) -> Network:
        """The corrected network. This rebuilds the links, which is slow."""
        assert network.sigma_db is not None
        point = network.link_point
        return network.replace(
            loss_db=np.clip(network.loss_db + self.offset_db[point], -500, 500),
            sigma_db=np.minimum(network.sigma_db * self.sigma_factor[point], 30),
            users=network.users * self.users_factor,
            policy=self.policy(network.policy),
        )


def fit(network: Network, evidence: Evidence) -> Correction | None:
    """The correction of a network as its tables give it. None if its path loss is exact."""
    if network.sigma_db is None or not len(evidence.site) or not network.reachable.any():
        return None
    policy, phones = network.policy, Phones.everywhere(network, evidence)
    unplaced, sites = evidence.point < 0, len(network.cells.site_w)
    site = _sites(network, phones.heard(1 - policy.site_correlation)[2])
    reports = np.bincount(evidence.site[unplaced], minlength=sites)
    trust = _by_point(phones, (reports / (reports + HALF_TRUST_REPORTS))[site])
    offset_db, narrowing = _places(network, evidence)
    users_factor = _users_factor(network, evidence, trust)
    users = signals(network).users * users_factor
    scatter = Scatter(0, policy.site_correlation, 1 - policy.site_correlation)
    if unplaced.any():
        # Some sites send more reports than others, so phones are weighed to match.
        weight = users[phones.point] * (phones.mean_dbm[:, 0] > SILENT_DBM)
        weight *= (reports / np.maximum(np.bincount(site, weight, sites), 1e-300))[site]
        fitting = _Fitting(network, evidence, phones, weight, narrowing[phones.point])
        by_area_db = fitting.area_offsets_db(offset_db, fitting.scatter(offset_db))
        scatter = fitting.scatter(offset_db + by_area_db)
        # Bad news holds everywhere, and good news only as far as an area's own reports bear it out.
        offset_db += by_area_db + max(scatter.offset_db, trust.min() * scatter.offset_db)
        offset_db += (trust - trust.min()) * min(scatter.offset_db, 0)
    variance = scatter.common_share + scatter.site_share
    correlation = min(scatter.common_share / variance, 0.9)
    mean_trust = float(np.average(trust, weights=users))
    # The policy has one allowance, so an area with fewer reports than most keeps its own as loss.
    offset_db += policy.bias_db * np.maximum(mean_trust - trust, 0)
    return Correction(
        offset_db=np.round(offset_db / STEP_DB) * STEP_DB,
        sigma_factor=(narrowing * np.maximum(variance, 1 + trust * (variance - 1)) ** 0.5).round(2),
        users_factor=users_factor.round(2),
        site_correlation=round(correlation, 2),
        allowance_share=round(1 - mean_trust * (1 - LEAST_ALLOWANCE_SHARE), 2),
    )


def _sites(network: Network, link: Ints) -> Ints:
    return network.cells.site_index[network.link_cell[link]]


def _by_point(phones: Phones, values: Floats) -> Floats:
    return np.bincount(phones.point, values) / np.bincount(phones.point)


def _places(network: Network, evidence: Evidence) -> tuple[Floats, Floats]:
    """Each point's extra loss from the reports made there, and the factor on its `sigma_db`."""
    policy, points, area = network.policy, len(network.point_id), signals(network).area
    placed = np.flatnonzero(evidence.point >= 0)
    phones = Phones.at(network, evidence.point[placed], evidence.period[placed], evidence.on)
    # One draw of the site terms would be as noisy as the report itself.
    draws = (sign * np.roll(phones.draw, turn, 1) for sign in (-1, 1) for turn in range(3))
    levels_dbm = [
        replace(phones, draw=draw).heard(1 - policy.site_correlation)[0] for draw in draws
    ]
    excess_db = np.mean(levels_dbm, axis=0) + policy.wall_loss_db - evidence.level_dbm[placed]
    heard = phones.mean_dbm[:, 0] > SILENT_DBM
    point, excess_db = phones.point[heard], np.clip(excess_db[heard], -30, 30)
    variance = np.maximum(phones.sigma_db[heard, 0], 1) ** 2
    count = np.bincount(point, minlength=points)
    mean_db, variance = (
        np.bincount(point, v, points) / np.maximum(count, 1) for v in (excess_db, variance)
    )
    known = count * PLACE_SHARE / (count * PLACE_SHARE + 1 - PLACE_SHARE)
    precision = known / (PLACE_SHARE * np.maximum(variance, 1))
    by_area_db = np.bincount(area, precision * mean_db)
    around_db = (by_area_db / (np.bincount(area, precision) + AREA_SIGMA_DB**-2))[area]
    return around_db + known * (mean_db - around_db), np.sqrt(1 - known * PLACE_SHARE)


def _users_factor(network: Network, evidence: Evidence, trust: Floats) -> Floats:
    """Reports with a position against those expected, in ever finer groups of points."""
    users, points = signals(network).users * trust, len(trust)
    count = np.bincount(evidence.point[evidence.point >= 0], minlength=points)
    expected = users * count.sum() / (users.sum() or 1)
    by_signal = coverage.best_rsrp_dbm(network).argsort().argsort() * 10 // points

    def ratio(group: Ints, due: Floats) -> Floats:
        found = np.bincount(group, count) + PRIOR_REPORTS
        return (found / (np.bincount(group, due) + PRIOR_REPORTS))[group]

    factor = ratio(by_signal, expected)
    local = ratio(signals(network).area, expected * factor)
    local *= ratio(np.arange(points), expected * factor * local)
    # Few reports from one place may mean idle users rather than few, so that counts only by half.
    factor *= np.maximum(local, local**0.5)
    factor *= expected.sum() / (expected @ factor) if expected.any() else 1
    return 1 + trust * (np.clip(factor, *USERS_FACTORS) - 1)


class _Fitting:
    """The reports with no position, beside phones that stand for them by `weight`."""

    def __init__(
        self,
        network: Network,
        evidence: Evidence,
        phones: Phones,
        weight: Floats,
        narrowing: Floats,
    ) -> None:
        self.network, self.phones, self.weight, self.narrowing = network, phones, weight, narrowing
        unplaced = evidence.point < 0
        self.level_dbm, self.gap_db = evidence.level_dbm[unplaced], evidence.gap_db[unplaced]
        self.site = evidence.site[unplaced]
        self.outdoors = max(1 - (1 - network.policy.outdoor_share) / unplaced.mean(), 0)
        variance = (phones.sigma_db[:, 0] * narrowing) ** 2
        self.sigma_db = float(np.average(variance, weights=weight + 1e-300) ** 0.5)
        ends_dbm = (network.rsrp_dbm - coverage.service_margin_db(network))[phones.link[:, 0]]
        self.lowest_dbm = float(np.quantile(ends_dbm, 0.9)) + SERVICE_MARGIN_DB

    def scatter(self, offset_db: Floats) -> Scatter:
        def simulated(site_share: float) -> tuple[Floats, Floats]:
            level_dbm, gap_db, _ = self.phones.heard(site_share, self.narrowing)
            return level_dbm - offset_db[self.phones.point], gap_db

        return fit_scatter(
            (self.level_dbm, self.gap_db),
            simulated,
            self.weight,
            sigma_db=self.sigma_db,
            lowest_dbm=self.lowest_dbm,
            outdoors=self.outdoors,
            policy=self.network.policy,
        )

    def area_offsets_db(self, offset_db: Floats, scatter: Scatter) -> Floats:
        """For each point, the further loss that gives its sites their share of weak reports."""
        policy, sites = self.network.policy, len(self.network.cells.site_w)
        level_dbm, _, link = self.phones.heard(scatter.site_share, self.narrowing)
        level_dbm -= offset_db[self.phones.point] + scatter.offset_db
        site, common_db = _sites(self.network, link), self.sigma_db * scatter.common_share**0.5
        weak_dbm = (
            np.floor(max(float(np.quantile(self.level_dbm, WEAK_SHARE)), self.lowest_dbm + 8)) + 0.5
        )
        shifts_db = np.arange(-15, 15.1, 0.5)
        grid_dbm = np.arange(-170.0, -19)
        phones = np.histogram2d(
            site, level_dbm, (np.arange(sites + 1), grid_dbm), weights=self.weight
        )[0]
        margin_db = (grid_dbm[1:] - 0.5)[:, None] - shifts_db
        served, strong = (
            phones @ share_above(margin_db - edge_dbm, common_db, policy, self.outdoors)
            for edge_dbm in (self.lowest_dbm, weak_dbm)
        )
        chance = np.clip(strong / np.maximum(served, 1e-300), 1e-3, 1 - 1e-3)
        strong_seen = np.bincount(self.site, self.level_dbm > weak_dbm, sites)[:, None]
        weak_seen = (
            np.bincount(self.site, self.level_dbm > self.lowest_dbm, sites)[:, None] - strong_seen
        )
        merit = strong_seen * np.log(chance) + weak_seen * np.log(1 - chance)
        best = (merit - (shifts_db / AREA_SIGMA_DB) ** 2 / 2).argmax(axis=1)
        return _by_point(self.phones, shifts_db[best][site])
