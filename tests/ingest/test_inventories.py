"""Engineering sheets, in the terms that radio engineers use."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.errors import InputError
from app.folders import review
from app.ingest.options import ReadOptions
from app.ingest.tables import read_with_receipt


def sheet(header, *rows, **options):
    """Cells c0, c1... of one site, with these further columns."""
    lines = [f"Cell Name;Site;{header}", *(f"c{n};s;{row}" for n, row in enumerate(rows))]
    return read_with_receipt("cells", "\n".join(lines).encode(), "f", ReadOptions(**options))


def column(name, *arguments, **options):
    return sheet(*arguments, **options)[0][name].to_list()


@pytest.mark.parametrize(
    ("header", "rows", "mhz"),
    [
        ("DL EARFCN", ["100", "3050", "9410", "38950"], [2120, 2650, 778, 2330]),
        ("EARFCN", ["1.300", "1 300", "1300,0"], [1815] * 3),
        ("NR-ARFCN", ["636666", "156510"], [3549.99, 782.55]),
        ("Frequency", ["1850", "2850", "6200"], [1870, 2630, 796]),
        ("Frequency", ["1850", "806"], [1850, 806]),
        ("Freq (EARFCN)", ["1850"], [1870]),
        (
            "Band",
            ["B20", "Band 7", "3", "n78", "L2100", "900 MHz"],
            [806, 2655, 1842.5, 3550, 2100, 900],
        ),
        ("Band;EARFCN", ["3;1444"], [1829.4]),
    ],
)
def test_channels_and_bands_give_the_frequency(header, rows, mhz):
    assert column("frequency_mhz", header, *rows) == pytest.approx(mhz)


def test_a_channel_can_be_declared_and_a_stated_unit_is_believed():
    assert column(
        "frequency_mhz",
        "F",
        "1850",
        columns={"frequency_mhz": "F"},
        units={"frequency_mhz": "EARFCN"},
    ) == [1870]
    cells, _ = sheet("Frequency (MHz)", "6300")
    assert cells["frequency_mhz"][0] == 6300
    assert "EARFCN" in " ".join(review.cell_warnings(cells))


def test_a_channel_tells_the_technology_and_the_duplex():
    cells, _ = sheet("ARFCN", "1300", "40936", "636666")
    assert cells["technology"].to_list() == [None, None, "NR"]
    assert cells["downlink_share"].to_list() == [None, 0.74, 0.74]


@pytest.mark.parametrize(
    ("header", "rows", "mhz"),
    [
        ("Band;BW", ["800;50", "1800;75", "900;15"], [10, 15, 3]),
        ("Band;BW", ["800;10", "1800;15"], [10, 15]),
        ("Band;BW", ["B3;100", "n78;100"], [20, 100]),
        ("Band;Bandwidth (PRB)", ["B3;6", "n78;273", "n1;106", "n78;106"], [1.4, 100, 20, 40]),
        (
            "Band;Downlink bandwidth",
            ["3;CELL_BW_N100", "3;50 RB", "3;15M", "3;5 MHz"],
            [20, 10, 15, 5],
        ),
        ("Band;dlChannelBandwidth", ["3;10000"], [10]),
    ],
)
def test_bandwidth_in_prbs_and_in_words(header, rows, mhz):
    assert column("bandwidth_mhz", header, *rows) == mhz


def test_reference_signal_power_is_spread_over_the_band():
    expected = pytest.approx([46, 43], abs=0.05)
    assert column("tx_power_dbm", "Band;BW;RS Power", "3;20;15,2", "3;10;15,2") == expected
    assert column("tx_power_dbm", "Band;BW;RS Power (0.1dBm)", "3;20;152", "3;10;152") == expected
    declared = {"units": {"tx_power_dbm": "dBm/RE"}}
    assert column("tx_power_dbm", "Band;BW;Power", "3;20;15.2", "3;10;15.2", **declared) == expected
    cells, _ = sheet("Band;Power (dBm)", "3;21.2", "3;18.2")
    assert "reference signal" in " ".join(review.cell_warnings(cells))


def test_tilts_add_up_unless_the_total_is_stated():
    assert column("tilt_deg", "Band;M-Tilt;E-Tilt", "3;2;4", "3;;5", "3;-1;3", "3;;") == [
        6,
        5,
        2,
        None,
    ]
    assert column("tilt_deg", "Band;Total Tilt;Electrical Tilt", "3;7;4") == [7]


def test_the_subframe_assignment_gives_the_downlink_share():
    rows = ["TDD;SA1", "CELL_TDD;2", "TDD;DDDSU", "TDD;7:3", "TDD;", "FDD;SA0"]
    found = column(
        "downlink_share", "Band;Duplex Mode;TDD Config", *(f"2600;{row}" for row in rows)
    )
    assert found == [0.54, 0.74, 0.74, 0.67, 0.74, None]


def test_technologies_by_any_name_and_older_ones_are_no_cover():
    cells, receipt = sheet(
        "Band;RAT;Tx Ports", "3;4G;4T4R", "900;GSM;", "78;5G NSA;64TR", "3;lte-fdd;2"
    )
    assert cells["cell_id", "technology", "transceivers"].rows() == [
        ("c0", "LTE", 4),
        ("c2", "NR", 64),
        ("c3", "LTE", 2),
    ]
    assert list(receipt.skipped.values()) == [1]


def test_indoor_cells_are_known_by_their_type_or_their_zeros():
    rows = ["Macro;30;0", "IBS;3;0", ";0;0", "Indoor/Outdoor;12;0", ";0;120"]
    cells, receipt = sheet("Band;Site Type;Height;Azimuth", *(f"3;{row}" for row in rows))
    assert cells["indoor"].to_list() == [None, True, True, None, None]
    assert any("'c1', 'c2'" in note for note in receipt.notes)


@pytest.mark.parametrize(
    "text",
    [
        "9°58'12\" S",
        "S 9 58 12",
        "9.97S",
        "9,97° S",
        "-9:58:12",
        "9º58.2'S",
        "09d58m12.0sS",
        "9°58\u203212\u2033S",
    ],
)
def test_degrees_with_minutes_and_seconds(text):
    assert column("lat", "Band;Latitude;Longitude", f"3;{text};1") == [pytest.approx(-9.97)]


@pytest.mark.parametrize("text", ["9°58'12 E", "9°61'N", "-9.5N", "91°0'0 N", "9.5°30'N"])
def test_an_impossible_latitude_is_refused(text):
    with pytest.raises(InputError, match="row 2, column Latitude"):
        sheet("Band;Latitude;Longitude", f"3;{text};1")


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(st.integers(0, 179), st.integers(0, 59), st.integers(0, 599), st.sampled_from("EW"))
def test_any_longitude_in_seconds_is_exact(degrees, minutes, tenths, side):
    text = f"{degrees}°{minutes:02}'{tenths / 10}''{side}"
    value = (degrees + minutes / 60 + tenths / 36_000) * (1 if side == "E" else -1)
    assert column("lon", "Band;Latitude;Longitude", f"3;1;{text}") == [pytest.approx(value)]


def test_x_and_y_are_degrees_only_if_they_look_so_and_state_no_unit():
    assert sheet("Band;X;Y", "3;-67.81;-9.97")[0]["lat", "lon"].row(0) == (-9.97, -67.81)
    assert column("x_m", "Band;X;Y", "3;0;0", "3;80.5;40") == [0, 80.5]
    assert column("x_m", "Band;X (m);Y (m)", "3;1.5;2") == [1.5]


def test_ragged_spellings_of_one_number_are_read():
    assert column(
        "height_m", "Band;Height", "3;30,5", "3;30.5", "3;30.5m", "3; 0,0305 km", "3;'30,5"
    ) == pytest.approx([30.5] * 5)
    assert column("lat", "Band;Lat;Lon", "3;48.201;11.400") == [48.201]  # 48,201 is no latitude


def test_an_isolated_bad_value_is_left_out_but_a_column_of_them_is_refused():
    cells, receipt = sheet(
        "Band;Gain;Power (W)", "3;17;40", "3;see drawing;20", "3;18;TBD", "3;n/a;40"
    )
    assert cells["antenna_gain_dbi"].to_list() == [17, None, 18, None]
    assert cells["tx_power_dbm"][2] == cells["tx_power_dbm"][1]  # the lowest, never the default
    assert any("row 3, column Gain: 'see drawing'" in note for note in receipt.notes)
    with pytest.raises(InputError, match="column Gain"):
        sheet("Band;Gain", "3;high", "3;low", "3;17")
    assert "antenna_gain_dbi" not in sheet("Band;Gain", "3;high", ignore=["Gain"])[0]
    with pytest.raises(InputError, match="row 3, column bandwidth_mhz"):
        sheet("Band;bandwidth_mhz", "3;20", "3;-5", "3;20")


def read(text):
    return read_with_receipt("cells", text.encode(), "f")[0]


def test_local_ids_are_joined_to_their_site_or_give_way_to_names():
    joined = read("eNodeB ID,Cell ID,Band\n7,1,3\n7,2,3\n8,1,3")
    assert joined["cell_id", "local_cell_id"].rows() == [("7-1", "1"), ("7-2", "2"), ("8-1", "1")]
    named = read("Site Name,eNodeB ID,Cell ID,Cell Name,Band\nA,7,1,A1,3\nB,8,1,B1,3")
    assert named["cell_id", "site_id", "node_id"].rows() == [("A1", "A", "7"), ("B1", "B", "8")]
    with pytest.raises(InputError, match="'north' is already in row 2"):
        read("cell_id,site_id,carrier\nnorth,a,1\nnorth,b,1")


def test_a_radio_states_its_power_once():
    head = "cell_id,site_id,carrier,radio_id,radio_static_w\n"
    cells = read(head + "a,s,1,r,\nb,s,2,r,300\nc,s,3,,100\nd,s,4,,50")
    assert cells["radio_static_w"].to_list() == [300, 300, 100, 50]


def test_what_was_read_reads_back_the_same():
    cells, _ = sheet("EARFCN;BW;RS Power;PCI;Local Cell ID", "1300;100;15;7;1", "38950;50;12;8;2")
    assert read(cells.write_csv()).equals(cells)
