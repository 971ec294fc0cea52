"""Published figures for what an inventory leaves out: power, antennas and the TDD pattern."""

import polars as pl

from app.errors import InputError
from app.ingest.cells.spectrum import MID_BAND_MHZ
from solver.presets import BASEBAND_W, EARTH, RADIOS

PRESETS = RADIOS | {
    f"earth-{name}": {key: value for key, value in figures.items() if key != "tx_power_dbm"}
    for name, figures in EARTH.items()
}
PAPER = "paper"  # the preset that fills in nothing
PAPER_FIGURES = (
    "have no power figures, so the paper's are in force: a sleeping cell and a sleeping site draw"
    " nothing, which overstates savings several times. `celltide build` fills in published ones"
)
# What is assumed of mid-band NR. The usual pattern, DDDSU, sends for about 0.74 of the time.
MID_BAND_NR = {"downlink_share": 0.74, "subcarrier_khz": 30.0, "transceivers": 32.0}
USUAL_TRANSCEIVERS = 4.0
MIMO_GAINS = {16: 1.5, 32: 2.0, 64: 2.5}  # by transceivers: cautious, and PRB counters correct it
_OWN, _RADIO = ("static_w", "dynamic_w", "sleep_w", "wake_s"), ("radio_static_w", "radio_sleep_w")


def _given(cells: pl.DataFrame, name: str, kind: type[pl.DataType] = pl.Float64) -> pl.Expr:
    """A missing column is no literal, since polars fails to filter a large table by one."""
    return pl.col(name) if name in cells.columns else pl.repeat(None, pl.len(), dtype=kind)


def on_paper_figures(cells: pl.DataFrame) -> int:
    """How many cells have no power figure of their own."""
    stated = (_given(cells, name).is_not_null() for name in ("static_w", "dynamic_w", *_RADIO))
    return len(cells.remove(pl.any_horizontal(stated)))


def with_assumptions(cells: pl.DataFrame, preset: str | None) -> tuple[pl.DataFrame, list[str]]:
    """The table with its gaps filled, and a note on each kind of assumption.

    `preset` is for the cells that name none; by default it goes by technology and transceivers.
    """
    is_nr = _given(cells, "technology", pl.String).eq_missing("NR")
    mid_band = is_nr & (_given(cells, "frequency_mhz").fill_null(MID_BAND_MHZ) >= MID_BAND_MHZ)
    notes = []
    for name, value in MID_BAND_NR.items():
        if count := len(cells.filter(unset := mid_band & _given(cells, name).is_null())):
            cells = cells.with_columns(_filled(cells, name, pl.when(unset).then(value)))
            notes.append(f"{count:,} mid-band NR cells are taken to have {name} {value:g}")
    transceivers = _given(cells, "transceivers").fill_null(USUAL_TRANSCEIVERS)
    if len(cells.filter(transceivers >= min(MIMO_GAINS))):
        gains = (pl.when(transceivers >= n).then(gain) for n, gain in MIMO_GAINS.items())
        cells = cells.with_columns(_filled(cells, "mimo_gain", pl.max_horizontal(gains)))

    usual = pl.lit(preset) if preset else _usual_preset(transceivers)
    unstated = _given(cells, "static_w").is_null() & _given(cells, "dynamic_w").is_null()
    unstated &= _given(cells, "radio_static_w").is_null()
    named = _given(cells, "power_preset", pl.String).str.to_lowercase()
    chosen = cells.with_columns(chosen=named.fill_null(pl.when(unstated).then(usual)))["chosen"]
    if (
        unknown := chosen.drop_nulls()
        .filter(~chosen.drop_nulls().is_in([*PRESETS, PAPER]))
        .to_list()
    ):
        cell = cells["cell_id"][chosen.index_of(unknown[0]) or 0]
        cause = f"cell {cell!r} has {unknown[0]!r}, not one of {', '.join([*PRESETS, PAPER])}"
        raise InputError(cause, source="cells", column="power_preset")
    chosen = chosen.replace(PAPER, None)
    if chosen.count():
        cells = _with_power(cells.with_columns(power_preset=chosen), is_nr)
        counts = [f"{n:,} {name}" for name, n in sorted(chosen.drop_nulls().value_counts().rows())]
        notes.append(f"power figures are published ones, not these cells' own: {', '.join(counts)}")
    return cells, notes


def _filled(cells: pl.DataFrame, name: str, value: pl.Expr) -> pl.Expr:
    return pl.coalesce(_given(cells, name), value).alias(name)


def _usual_preset(transceivers: pl.Expr) -> pl.Expr:
    """The class of radio goes by its size: NR on a low band runs on the same radios as LTE."""
    least = {"nr-64t": 48, "nr-32t": 16, "lte-8t": 6, "lte-4t": 3, "lte-2t": 0}
    return pl.coalesce(pl.when(transceivers >= n).then(pl.lit(name)) for name, n in least.items())


def _with_power(cells: pl.DataFrame, is_nr: pl.Expr) -> pl.DataFrame:
    """Figures that the table states stay. A radio or a site takes the highest of its cells'."""

    def figure(name: str, otherwise: float | None = 0.0) -> pl.Expr:
        values = {preset: figures.get(name, otherwise) for preset, figures in PRESETS.items()}
        return pl.col("power_preset").replace_strict(values, return_dtype=pl.Float64)

    radio = pl.coalesce("r" + _given(cells, "radio_id", pl.String), "c" + pl.col("cell_id"))
    measured = pl.col("power_preset").is_in(list(RADIOS))  # EARTH's figures include the baseband
    baseband_w = pl.sum_horizontal(
        (measured & (is_nr == (technology == "NR"))).any().over("site_id") * watts
        for technology, watts in BASEBAND_W.items()
    )
    unstated = _given(cells, "site_static_w").is_null() & _given(cells, "site_base_w").is_null()
    open_site = (unstated.all() & pl.col("power_preset").is_not_null().any()).over("site_id")
    if "can_deep_sleep" in cells.columns:
        deep_w = figure("radio_deep_sleep_w", None).max().over("site_id", radio)
        cells = cells.with_columns(_filled(cells, "radio_deep_sleep_w", deep_w))
    return cells.with_columns(
        *(_filled(cells, name, figure(name)) for name in _OWN),
        *(_filled(cells, name, figure(name).max().over("site_id", radio)) for name in _RADIO),
        _filled(cells, "site_static_w", pl.when(open_site).then(0.0)),
        _filled(cells, "site_base_w", pl.when(open_site).then(baseband_w)),
    )
