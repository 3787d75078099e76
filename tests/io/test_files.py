"""Files as users save them."""

import csv
import gzip

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pypower.api
import pytest
import scipy.io
from grids import pglib_path
from matpowercaseframes import CaseFrames

import pandapower_risk as ppr

CLEAN = "wind 1,Süd\n1234.5,2\n30.25,0.5\n"
VALUES = [[1234.5, 2], [30.25, 0.5]]


@pytest.fixture
def net():
    net = ppr.cases.five_bus_wind(10).net
    net.sgen.loc[1, "name"], net.sgen["max_p_mw"] = "Süd", [2000, 3, 90]
    net.line["name"] = list("ABCDEF")
    return net


def saved(tmp_path, content, name="file.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")
        ),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.upper(),
        "wind 1;Süd\n1234,5;2\n30,25;0,5",
        "sep=;\nwind 1;Süd\n1.234,5;2\n30,25;0,5",
        'wind 1,Süd\n"1,234.5",2\n30.25,.5',
        'wind 1,Süd\n"1 234,5",2\n"30,25","0,5"',
        "Wind study\nExported, by hand\n\nwind 1,Süd\n\n1234.5,2\n,\n30.25,0.5\n\n",
        "# a note, of sorts\nwind 1 (MW), Süd [MW]\n1234.5 MW, 2\n30.25, 5e-1",
        ",wind 1,Süd\n0,1234.5,2\n1,30.25,0.5",
        "Time,wind 1,Süd\n-,MW,MW\n2020-01-01 00:00,1234.5,2\n2020-01-01 01:00,30.25,0.5",
        "when;wind 1;Süd\n01.02.2020;1234,5;2\n02.02.2020;30,25;0,5",
        "Year,Month,Day,Period,wind 1,Süd\n2020,1,1,1,1234.5,2\n2020,1,1,2,30.25,0.5",
    ],
)
def test_sample_variants_read_as_the_clean_file(net, tmp_path, content):
    pd.testing.assert_frame_equal(
        ppr.read_samples(saved(tmp_path, content), net), pd.DataFrame(VALUES, columns=["wind 1", "Süd"])
    )


@pytest.mark.parametrize(
    "columns", [["wind 1", "Süd"], [0, 1], pd.MultiIndex.from_product([["sgen"], [0, 1]])]
)
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_what_pandas_writes(net, tmp_path, suffix, columns):
    table, path = pd.DataFrame(VALUES, pd.date_range("2020", periods=2), columns), tmp_path / f"wind.{suffix}"
    getattr(table, {"xlsx": "to_excel"}.get(suffix, f"to_{suffix}"))(path)
    assert ppr.read_samples(path, net).to_numpy().tolist() == VALUES


def test_one_column_of_decimal_commas(tmp_path):
    assert ppr.read_samples(saved(tmp_path, "Title\nfarm\n1,5\n2\n3,25\n")).to_dict("list") == {
        "farm": [1.5, 2, 3.25]
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("wind 1;Süd\n1,234;2\n", "line 2, column 'wind 1'.*decimal="),
        ("wind 1;Süd\n1.234;2\n", "decimal="),
        ("wind 1;Süd\n1,5;2.5\n", "line 2, column 'Süd': '2.5' is not a number"),
        ("wind 1,Süd\n1,2\n3,\n", "line 3, column 'Süd': the value is missing"),
        ("wind 1,Süd\n1,n/a\n", "'n/a' is not a number"),
        ("wind 1,Süd\n1,5,2,5\n3,5,4,5\n", "decimal comma"),
        ("wind 1,Süd\n1,2\n3,4\n5,6,7\n8,9\n1,2\n3,4\n", "line 4.*decimal comma"),
        ("wind1,Süd\n1,2\n", "Did you mean 'wind 1'"),
        ("wind 1,WIND 1\n1,2\n", "more than one column"),
        ("wind 1,Süd\nkW,kW\n1,2\n", "must be in MW"),
        ("hour,wind 1\n1,2\nTotal,2\n", "summary row"),
        ("1.5,2.5\n3.5,4.5\n", "a header is needed"),
        ("wind 1,Süd\n", "no samples"),
        ("", "empty"),
        (b"PK\x03\x04 broken", "no readable xlsx"),
        (b"PAR1 broken", "damaged"),
    ],
)
def test_doubtful_samples_name_the_cause(net, tmp_path, content, message):
    with pytest.raises(ppr.InputError, match=message):
        ppr.read_samples(saved(tmp_path, content), net)


def test_options_settle_doubts(tmp_path):
    path = saved(tmp_path, "a;b\n1,234;2\n")
    assert [ppr.read_samples(path, decimal=mark).a[0] for mark in ",."] == [1.234, 1234]
    with pd.ExcelWriter(tmp_path / "two.xlsx") as writer:
        for number in (1, 2):
            pd.DataFrame({"a": [number]}).to_excel(writer, sheet_name=f"week {number}")
    with pytest.raises(ppr.InputError, match="sheet="):
        ppr.read_samples(tmp_path / "two.xlsx")
    assert ppr.read_samples(tmp_path / "two.xlsx", sheet="week 2").a[0] == 2


@pytest.mark.parametrize(("value", "guess"), [(45_000, "in kW"), (0.5, "per unit")])
def test_samples_in_the_wrong_unit_draw_a_warning(net, tmp_path, value, guess):
    with pytest.warns(ppr.RiskWarning, match=f"sgen 2 .* {guess}"):
        ppr.read_samples(saved(tmp_path, f"wind 4\n{value}\n"), net)


@pytest.mark.parametrize(
    "content",
    [
        "name,et,element,probability\n,line,0,0.01\npair,line,1,0.002\npair,line,2,\n",
        "Outages\n\nOutage;Type;Element;Probability;Note\n;Line;a;0,01;old\npair;LINE;B;0,002;\nPair;line;2;0,002;\n".encode(
            "utf-16"
        ),
        "name\tet\telement\tprobability\n\tline\t0.0\t1%\npair\tline\t1\t0.2 %\npair\tline\t2\t\n",
    ],
)
def test_outage_lists(net, tmp_path, content):
    path = saved(tmp_path, content)
    assert ppr.read_outages(path, net) == [
        ppr.Contingency([("line", 0)], None, 0.01),
        ppr.Contingency([("line", 1), ("line", 2)], "pair", 0.002),
    ]
    pp.runrsced(net, contingencies=path, overload_penalty=1e3)
    assert net.res_contingency.probability.tolist() == [0.01, 0.002]


def test_an_outage_table_with_rates(net):
    table = pd.DataFrame({"et": ["line"], "element": [3], "rate_per_year": [2], "repair_hours": [43.8]})
    assert ppr.read_outages(table, net)[0].probability == pytest.approx(1 / 101)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("et,element\nlien,0\nline,99\n", r"(?s)line 2, column 'et'.*'line'.*line 3, column 'element'"),
        ("et,element,probability\nline,0,2\n", "line 2, column 'probability'"),
        ("et,element,probabilty\nline,0,0.1\n", "Did you mean 'probability'"),
        ("et,element,probability\nline,0,0,1\n", "decimal comma"),
        ("line,0\n", "no header"),
    ],
)
def test_bad_outage_lists(net, tmp_path, content, message):
    with pytest.raises(ppr.InputError, match=message):
        ppr.read_outages(saved(tmp_path, content), net)


def test_written_text_is_never_a_formula(net, tmp_path):
    net.line.loc[0, "name"] = "=1+1"
    pp.runrsced(net, contingencies={"named": {"@SUM(A1)": {"line": [0]}}}, overload_penalty=1e3)
    ppr.write_tables(net, tmp_path / "out")
    ppr.write_tables(net, tmp_path / "out.xlsx")
    with open(tmp_path / "out" / "res_contingency.csv") as file:
        assert next(csv.DictReader(file))["name"] == "'@SUM(A1)"
    pp.runrisklmp(net, ppr.synthetic_wind({2: 90.0}), beta=0, gamma=0)
    with pytest.warns(ppr.RiskWarning, match="res_contingency.csv.* not from this study"):
        ppr.write_tables(net, tmp_path / "out")
    cell = openpyxl.load_workbook(tmp_path / "out.xlsx")["res_line"]["B2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out" / "res_line.csv").p_from_mw, net.res_line.p_from_mw
    )


CASE = """function mpc = small % mpc.bus = [ in a comment ];
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 2 90 0 0 0 1 1 0 220 1 1.1 0.9];
mpc.gen = [
  1, 0, 0, 9, -9, 1, 100, 1, 200, 0, 0, 0, 0, 0, 0, 0, 0, 40, 0, 0, 0;  % cheap; really
  2  0  0  9  -9  1  100  1  200  0  0  0  0  0  0  0  3  0   0  0  0;
];
mpc.branch = [
  1 2 0 0.1 0 30 36 45 1.05 2 1 -360 360;
  1 2 0 0.1 0 40 40 40 0    0 1 -360 360;
  1 2 0 0.1 0 40 40 40 0    0 0 -360 360;
];
mpc.gencost = [
  1 0 0 3 10 500 100 1400 200 3400;
  2 0 0 3 0.01 30 7;
];
mpc.dcline = [1 2 1 0 0 0 0 1 1 0 10 -9 9 -9 9 1 0.1];
"""


def test_a_matpower_file_keeps_what_the_converter_drops(tmp_path):
    net = ppr.read_case(saved(tmp_path, CASE.replace("\n", "\r\n"), "small.m"))
    assert net.trafo[["max_loading_percent_nminus1", "max_loading_percent_drastic"]].iloc[0].tolist() == [
        120,
        150,
    ]
    assert (net.ext_grid.ramp_mw_per_min[0], net.gen.ramp_mw_per_min[0]) == (4, 3)
    assert net.impedance.in_service.tolist() == [True, False]
    pp.runrsced(net, contingencies={})
    ac = 40 + (0.04 - np.radians(2)) / 0.105 * 100
    rest = 90 - ac - 8
    assert net.res_cost == pytest.approx(500 + 10 * ac + 0.01 * rest**2 + 30 * rest + 7)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mpc.gencost", "mpc = scale_load(2, mpc);\nmpc.gencost", "line 13.*MATLAB code"),
        ("mpc.branch", "mpc.other", "lacks branch"),
        ("1 2 0 0.1 0 30", "1 7 0 0.1 0 30", "branch, row 1"),
        ("3 0.01 30 7", "4 1 0.01 30 7", "cost row 2"),
        ("0.1 0 30", "abc 0 30", "branch must hold only numbers"),
    ],
)
def test_bad_matpower_files(tmp_path, old, new, message):
    with pytest.raises(ppr.InputError, match=message):
        ppr.read_case(saved(tmp_path, CASE.replace(old, new), "bad.m"))


def test_every_case_format(tmp_path):
    ppc, net = pypower.api.case30(), ppr.read_case(pypower.api.case30())
    scipy.io.savemat(tmp_path / "case.mat", {"mpc": ppc})
    for suffix, write in {"json": pp.to_json, "p": pp.to_pickle}.items():
        write(net, str(tmp_path / f"case.{suffix}"))
    for path in tmp_path.iterdir():
        net = ppr.read_case(path)
        pp.runrsced(net, contingencies={})
        assert net.res_cost == pytest.approx(565.205966), path
    for name in ("missing.m", "case.txt", "broken.json"):
        with pytest.raises(ppr.InputError, match=name):
            ppr.read_case(tmp_path / name if "missing" in name else saved(tmp_path, "{", name))


def test_a_step_up_phase_shifter_keeps_its_direction():
    """pandapower's `from_mpc` reverses the one in this case."""
    path = pglib_path("300_ieee")
    frames, net = CaseFrames(str(path)), ppr.read_case(path)
    ppc = {key: getattr(frames, key).to_numpy(dtype=float) for key in ("bus", "gen", "branch")}
    theirs = pypower.api.rundcpf(
        ppc | {"baseMVA": 100.0, "version": "2"}, pypower.api.ppoption(VERBOSE=0, OUT_ALL=0)
    )[0]
    pp.rundcpp(net)
    # pandapower's T model of a transformer moves the angles by a thousandth of a degree.
    np.testing.assert_allclose(net.res_bus.va_degree, theirs["bus"][:, 8], atol=0.01)


def test_rts_gmlc_files(rts_folder):
    formatted = rts_folder / "RTS_Data" / "FormattedData"
    for net in (
        ppr.read_case(formatted / "MATPOWER" / "RTS_GMLC.m"),
        ppr.read_rts_gmlc(rts_folder, wind=False)[0],
    ):
        pp.runrsced(net, contingencies={})
        assert net.res_cost == pytest.approx(225806.07, abs=0.01)
    net = ppr.read_case(formatted / "pandapower" / "pandapower_net.json")
    pp.runrsced(net)
    assert net.res_risk.gap[0] <= 1e-6


def test_all_studies_on_rts_gmlc(rts_folder):
    net, errors = ppr.read_rts_gmlc(rts_folder)
    first = net.line[net.line.name == "A1"].iloc[0]
    assert first.outage_probability == pytest.approx(0.24 * 16 / 8760, rel=0.1)
    assert (first.max_loading_percent_nminus1, first.max_loading_percent_drastic) == pytest.approx(
        (19300 / 175, 20000 / 175)
    )
    assert errors.shape == (105_408, 4)
    assert errors["309_WIND_1"].iloc[0] == pytest.approx(146 - 142.8)
    everything = {
        et: {"index": net[et].index} for et in ("line", "trafo", "gen", "sgen", "ext_grid", "dcline")
    }
    pp.runrsced(net, contingencies=everything, islanding="balance", overload_penalty=1e4)
    assert net.res_risk.gap[0] <= 1e-6
    for study in (pp.runrisklmp, pp.runriskprocure):
        study(net, errors[::499], errors=True)
        assert net.res_risk.gap[0] <= 1e-6
