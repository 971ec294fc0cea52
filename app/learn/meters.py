"""Fits power figures to meters, and states what the meters show against all cells on.

A reading is linear in the corrections of `app.learn.power`, plus its meter's level. Only how each
meter's readings change teaches the corrections, so a site's air conditioning cannot bend them. The
inventory's figures are the prior, and stay where the readings cannot tell.
"""

import io
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import lsq_linear
from scipy.sparse import csr_array

from app.learn.periods import Period
from app.learn.power import SCOPES, Equipment, PowerCorrection, Scope
from app.strict import Record
from solver.arrays import Bools, Floats

PRIOR_SIGMA = 0.6  # of a figure, as a share of it
PRIOR_CORRELATION = 0.6  # of one figure between kinds of equipment of one technology
NOISE_SHARE, NOISE_W = 0.03, 5.0  # of a reading, with the model's own error
HALF_LIFE_S = 7 * 86400
WILD_SIGMAS = 5  # a reading further than this from its forecast is left out
STRIKES = 6  # after so many such readings in a row, the meter's level is learned anew
PLAUSIBLE_RANGE = 0.05, 20  # of a reading, over the inventory's level
MODEL_ERROR_SHARE = 0.25  # of the change in the power of load, which no meter can check
INTERVAL_SIGMAS = 1.645  # 90 %
# A row for each meter: the inventory's level, the last period's end, the weight of its readings,
# their mean over the inventory's power, and its strikes. Its mean features follow.
LEVEL, UNTIL, WEIGHT, MEAN, STRUCK, FEATURES = range(6)


class MeteredEnergy(Record):
    """Totals over the equipment and the periods for which meters reported under a configuration."""

    metered_kwh: float = 0.0
    baseline_kwh: float = 0.0
    """What the same meters would have read with every cell on, under the same traffic."""
    margin_kwh: float = 0.0
    """The baseline less the metered energy is the saving, to within this at 90 %."""
    modelled_saved_kwh: float = 0.0
    """The model's saving for the same equipment, states and periods."""

    def __add__(self, other: "MeteredEnergy") -> "MeteredEnergy":
        return MeteredEnergy(**{name: value + getattr(other, name) for name, value in self})


@dataclass(frozen=True, eq=False)
class Operation:
    """How the cells were run in a period.

    Attributes:
        load: NaN where it is not known, or the cell was switched during the period.
        all_on_load: What it would have been with every cell on. None if that is not asked.
    """

    on: Bools
    load: Floats
    all_on_load: Floats | None = None


@dataclass(eq=False)
class MeterFit:
    """The sums that the fit keeps. Their size depends only on the number of meters.

    Attributes:
        scatter: The weighted products of features and readings about their meters' means.
    """

    names: list[str] = field(default_factory=list)
    scatter: Floats = field(default_factory=lambda: np.zeros((1, 1)))
    meters: dict[str, Floats] = field(default_factory=dict)
    until_s: float = 0.0

    def to_bytes(self) -> bytes:
        rows = np.array(list(self.meters.values())).reshape(-1, FEATURES + len(self.names))
        texts = {"names": np.array(self.names, str), "ids": np.array(list(self.meters), str)}
        buffer = io.BytesIO()
        np.savez_compressed(
            buffer,
            allow_pickle=False,
            scatter=self.scatter,
            rows=rows,
            until_s=self.until_s,
            **texts,
        )
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "MeterFit":
        saved = np.load(io.BytesIO(data))
        meters = dict(zip(saved["ids"].tolist(), saved["rows"], strict=True))
        return cls(saved["names"].tolist(), saved["scatter"], meters, float(saved["until_s"]))

    def _adopt(self, unit: Equipment) -> None:
        """Follow the inventory's kinds of equipment, and forget the meters that it has lost."""
        if (names := unit.kinds[0]) != self.names:
            known = np.equal.outer(np.array(names, str), np.array(self.names, str)) * 1.0
            grown = np.block([[known, np.zeros((len(names), 1))], [np.zeros(len(self.names)), 1]])
            self.names, self.scatter = names, grown @ self.scatter @ grown.T
            self.meters = {
                k: np.r_[v[:FEATURES], known @ v[FEATURES:]] for k, v in self.meters.items()
            }

    def _solved(self) -> tuple[Floats, Floats]:
        """The corrections, of which none takes a figure below 0, and their covariance."""
        family = np.array(["|".join(name.split("|")[:2]) for name in self.names])
        alike = PRIOR_CORRELATION * np.equal.outer(family, family)
        prior = PRIOR_SIGMA**2 * (alike + (1 - PRIOR_CORRELATION) * np.eye(len(family)))
        precision = np.linalg.inv(prior) + self.scatter[:-1, :-1]
        root = np.linalg.cholesky(precision)
        target = np.linalg.solve(root, self.scatter[:-1, -1])
        return lsq_linear(root.T, target, (-1, np.inf), "bvls").x, np.linalg.inv(precision).astype(
            float
        )

    def correction(self, unit: Equipment) -> PowerCorrection:
        self._adopt(unit)
        change, current = self._solved()[0], {n for s in SCOPES for n in unit.meter_ids(s)}
        self.meters = {name: row for name, row in self.meters.items() if name in current}
        return PowerCorrection(
            corrections=dict(zip(self.names, change.round(4).tolist(), strict=True)),
            levels_w={
                name: round(float(row[MEAN] - row[FEATURES:] @ change), 1)
                for name, row in self.meters.items()
                if row[WEIGHT] > 0
            },
        )

    def add(self, unit: Equipment, period: Period, operation: Operation) -> MeteredEnergy:
        """Learn from the readings that are news. Each is first judged by the fit without it."""
        self._adopt(unit)
        if period.end_s > self.until_s:
            self.scatter *= 0.5 ** ((period.end_s - self.until_s) / HALF_LIFE_S)
            self.until_s = period.end_s
        shown, counted = MeteredEnergy(), np.zeros(len(unit.cells), bool)
        readings = {
            "site": period.site_power_w,
            "radio": period.radio_power_w,
            "cell": period.power_w,
        }
        for scope in reversed(SCOPES):  # the widest meter of each cell counts towards the energy
            if (read := readings[scope] > 0).any():  # a dead meter reads 0
                wider = np.bincount(unit.index(scope), counted | self._has_wider(unit, scope)) > 0
                read_w = np.where(read, readings[scope], np.nan)[unit.first(scope)]
                shown += self._add_scope(unit, scope, period, read_w, operation, ~wider)
                counted |= read
        return shown

    def _has_wider(self, unit: Equipment, scope: Scope) -> Bools:
        """The cells that a wider meter is known to cover, though it may report in another file."""
        covered = np.zeros(len(unit.cells), bool)
        for wider in SCOPES[SCOPES.index(scope) + 1 :]:
            covered |= np.array([n in self.meters for n in unit.meter_ids(wider)])[
                unit.index(wider)
            ]
        return covered

    def _add_scope(
        self,
        unit: Equipment,
        scope: Scope,
        period: Period,
        read_w: Floats,
        operation: Operation,
        counts: Bools,
    ) -> MeteredEnergy:
        ids, level_w = unit.meter_ids(scope), np.bincount(unit.index(scope), unit.level_w(scope))
        blank = np.zeros(FEATURES + len(self.names))
        rows = np.array([self.meters.get(name, blank) for name in ids])
        rows[~np.isclose(rows[:, LEVEL], level_w), WEIGHT] = 0  # its equipment has changed
        features, prior_w = _features(unit, scope, operation.on, operation.load)
        usable = (read_w > PLAUSIBLE_RANGE[0] * level_w) & (read_w < PLAUSIBLE_RANGE[1] * level_w)
        usable &= ~np.isnan(prior_w) & (rows[:, UNTIL] < period.end_s - period.length_s / 2)
        at = np.flatnonzero(usable)
        rows, features, prior_w, read_w = (
            rows[at],
            features[at],
            prior_w[at] + level_w[at],
            read_w[at],
        )

        change, covariance = self._solved()
        weight = rows[:, WEIGHT] * 0.5 ** ((period.end_s - rows[:, UNTIL]) / HALF_LIFE_S)
        apart = np.c_[features - rows[:, FEATURES:], read_w - prior_w - rows[:, MEAN]]
        surprise_w = apart[:, -1] - apart[:, :-1] @ change
        noise = (NOISE_SHARE * (read_w - (weight > 0) * surprise_w) + NOISE_W) ** 2
        variance = 2 * noise + ((apart[:, :-1] @ covariance) * apart[:, :-1]).sum(axis=1)
        wild = (weight > 0) & (surprise_w**2 > WILD_SIGMAS**2 * variance)
        strikes = (rows[:, STRUCK] + 1) * wild
        weight[strikes >= STRIKES] = 0
        taken = ~wild | (weight == 0)

        shown = MeteredEnergy()
        judged = taken & (weight > 0) & counts[at]
        if operation.all_on_load is not None and judged.any():
            on = np.ones(len(unit.cells), bool)
            every, every_w = (
                x[at][judged] for x in _features(unit, scope, on, operation.all_on_load)
            )
            saved_w = (
                every_w
                + level_w[at][judged]
                - prior_w[judged]
                + (every - features[judged]) @ change
            )
            offset = (every - rows[judged, FEATURES:]).sum(axis=0)
            duty = _duty(unit, on, operation.all_on_load) - _duty(
                unit, operation.on, operation.load
            )
            load_w = np.bincount(unit.index(scope), duty * unit.cells.dynamic_w)[at][judged].sum()
            doubt = offset @ covariance @ offset + (MODEL_ERROR_SHARE * load_w) ** 2
            doubt += (noise * (1 + 1 / np.maximum(weight, 1)))[judged].sum()
            kwh = period.length_s / 3.6e6
            shown = MeteredEnergy(
                metered_kwh=kwh * read_w[judged].sum(),
                baseline_kwh=kwh * ((read_w - surprise_w)[judged] + saved_w).sum(),
                margin_kwh=kwh * INTERVAL_SIGMAS * doubt**0.5,
                modelled_saved_kwh=kwh * saved_w.sum(),
            )

        self.scatter += apart.T @ (apart * (taken * weight / (weight + 1) / noise)[:, None])
        step = (taken / (weight + 1))[:, None] * apart
        rows[:, MEAN] += step[:, -1]
        rows[:, FEATURES:] += step[:, :-1]
        rows[:, LEVEL], rows[:, UNTIL] = level_w[at], period.end_s
        rows[:, WEIGHT], rows[:, STRUCK] = weight + taken, strikes * ~taken
        self.meters |= {ids[meter]: row for meter, row in zip(at.tolist(), rows, strict=True)}
        return shown


def _duty(unit: Equipment, on: Bools, load: Floats) -> Floats:
    duty: Floats = on * np.minimum(load, 1) ** unit.cells.dynamic_exponent
    return duty


def _features(unit: Equipment, scope: Scope, on: Bools, load: Floats) -> tuple[Floats, Floats]:
    """For each meter, how its reading depends on each correction, and its prior over its level."""
    radio_asleep = unit.total("radio", on) == 0
    site_asleep = (unit.total("site", on) == 0) & (scope == "site")
    state = np.array([-1.0 * ~on, -1.0 * radio_asleep, -1.0 * site_asleep, _duty(unit, on, load)])
    (names, kind), meter = unit.kinds, unit.index(scope)
    entries = (state * unit.scale_w).ravel(), (np.tile(meter, len(state)), kind.ravel())
    features: Floats = csr_array(entries, (meter.max() + 1, len(names))).toarray()
    return features, np.bincount(meter, (state * unit.prior_w).sum(axis=0)).astype(float)
