"""RAW files written here, against the admittances and injections that the format defines."""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

import pandapower_risk as ppr
from pandapower_risk.cli import main

# Number, name, kV, type. Buses 70 and 80 are an island, and 60 is dead.
BUSES = [
    (10, "NORTH", 220, 3),
    (20, "SÜD, 1/2", 220, 2),
    (30, "EAST", 220, 1),
    (40, "LOW", 110, 1),
    (50, "THIRD", 20, 1),
    (60, "DEAD", 110, 4),
    (70, "ISLE", 110, 3),
    (80, "SHORE", 115, 1),
]
# Ends, circuit, r, x, b, ratings, the shunts at the ends, status.
LINES = [
    (10, 20, "1", 0.01, 0.1, 0.02, (100, 120, 140), (0, 0, 0, 0), 1),
    (10, 20, "2", 0.01, 0.1, 0.02, (100, 120, 140), (0, 0, 0, 0), 0),
    (20, -30, "A", 0.01, 0.1, 0.02, (150, 180, 210), (0.01, -0.2, 0.03, 0.04), 1),
    (10, 30, "1", 0.01, 0.2, 0.02, (0, 0, 0), (0, 0, 0, 0), 1),
    (70, 80, "1", 0.01, 0.2, 0.02, (50, 60, 70), (0, 0, 0, 0), 1),
]
VSC = """'LINK',1,1.0,1,1.0,0,1.0,0,1.0,0,1.0
10,1,1,300.0,1.02,0,0,0,100,500,1,50,-50,0,100
30,2,1,20.0,1.0,0,0,0,100,500,1,50,-50,0,100"""
LCC = """'LINK',1,5.0,20.0,500.0,0,0,0,'I',0,20,1.0
10,1,20,5,0,10,220,1,1,1.5,0.5,0.00625,0,0,0,'1',0
30,1,20,5,0,10,220,1,1,1.5,0.5,0.00625,0,0,0,'1',0"""


def raw(version=33, **more):
    new = version == 35

    def rates(given):
        return ",".join(map(str, (*given, *[0] * (9 * new))))

    def winding(ratio, angle, given, control=0):
        return f"{ratio},0,{angle},{rates(given)},{control},{40 * control},{'0,' * new}1.1,0.9,1.1,0.9,33,0,0,0,0"

    def unit(bus, name, p_mw, vm_pu, status):
        return f"{bus},'{name} ',{p_mw},0,99,-99,{vm_pu},0,{'0,' * new}80,0,1,0,0,1,{status},100,300,1,{'0,' * new}1,1"

    label = "'a name'," * new
    sections = {
        "system": ["GENERAL, THRSHZ=0.0001, PQBRAK=0.7"],
        "bus": [f"{bus},'{name}',{kv},{kind},1,2,1,1.0,0.0" for bus, name, kv, kind in BUSES],
        "load": [
            "30,'1 ',1,1,1,100,20,5,1,3,-2,1,1",
            "30,'2 ',0,1,1,11,2,0,0,0,0,1,1",
            "40,'1 ',1,1,1,57,10,0,0,0,0,1,1,0,7,0,1" if new else "40,'1 ',1,1,1,50,10,0,0,0,0,1,1",
            *(f"{bus},'1 ',1,1,1,5,1,0,0,0,0,1,1" for bus in (50, 60, 80)),
        ],
        "shunt": ["30,'1 ',1,1.0,10.0"],
        "gen": [
            unit(10, 1, 99, 1.02, 1),
            unit(20, 1, 55, 1.01, 1),
            unit(20, 2, 15, 1.01, 0),
            unit(70, 1, 5, 1, 1),
        ],
        "branch": [
            f"{i},{j},'{ckt} ',{r},{x},{b},{label}{rates(given)},{','.join(map(str, shunts))},{on},1,1.0,1,1.0"
            for i, j, ckt, r, x, b, given, shunts, on in LINES
        ],
        "switch": [],
        "trafo": [
            "40,30,0,'1 ',1,1,1,0.001,-0.01,2,'T1',1,1,1.0",
            "0,0.08,100",
            winding(1.05, 5, (80, 90, 95), control=1),
            "0.98,0",
            "20,40,50,'1 ',1,1,1,0,0,2,'T3',1,1,1.0",
            "0.002,0.08,100,0.002,0.1,100,0.002,0.12,100,1.0,0.0",
            winding(1.02, 0, (170, 175, 177)),
            winding(1.0, 0, (160, 170, 180)),
            winding(0.99, 0, (30, 40, 50)),
        ],
        **{
            key: []
            for key in [
                "area",
                "lcc",
                "vsc",
                "correction",
                "multi",
                "sections",
                "zone",
                "transfer",
                "owner",
                "facts",
            ]
        },
        "switched": [
            "40," + "'1'," * new + "1,0,1,1.05,0.95,0," + "0," * new + "100,'',10," + "1," * new + "2,10"
        ],
        "gne": [],
        **({"machine": []} if version > 32 else {}),
        **({"substation": []} if new else {}),
    } | {key: [text] for key, text in more.items()}
    kept = (lines for key, lines in sections.items() if new or key not in ("system", "switch"))
    body = "".join("\n".join([*lines, "0 / END OF A SECTION\n"]) for lines in kept)
    return "@!IC,SBASE,REV\n" * new + f"0, 100.0, {version}, 0, 0, 50.0 / synthetic\n\nA title\n{body}Q\n"


def read(folder, text, encoding="utf-8"):
    (folder / "grid.RAW").write_bytes(text.encode(encoding))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ppr.RiskWarning)
        net = ppr.read_case(folder / "grid.RAW")
    return net, "\n".join(str(warning.message) for warning in caught)


def admittances():
    """Per unit, by bus number. The star point is bus 81."""
    y = np.zeros((82, 82), complex)

    def join(i, j, z, tap_i=1.0, tap_j=1.0):
        ratios = np.array([1 / tap_i, -1 / tap_j])
        y[np.ix_([i, j], [i, j])] += np.outer(ratios.conj(), ratios) / z

    for i, j, _, r, x, b, _, (gi, bi, gj, bj), on in LINES:
        if on:
            join(i, abs(j), complex(r, x))
            y[i, i] += complex(gi, bi + b / 2)
            y[abs(j), abs(j)] += complex(gj, bj + b / 2)
    join(40, 30, 0.08j, 1.05 * np.exp(1j * np.radians(5)), 0.98)
    for bus, x, tap in ((20, 0.05, 1.02), (40, 0.03, 1.0), (50, 0.07, 0.99)):
        join(bus, 81, complex(0.001, x), tap)
    y[30, 30] += 0.01 + 0.1j
    y[40, 40] += 0.001 - 0.01j + 0.1j
    return y


@pytest.mark.parametrize(
    ("version", "encoding", "line_end"),
    [(32, "cp1252", "\r\n"), (33, "utf-8", "\n"), (35, "utf-8-sig", "\n")],
)
def test_a_raw_file_keeps_its_physics_ratings_and_names(tmp_path, version, encoding, line_end):
    net, said = read(tmp_path, raw(version).replace("\n", line_end), encoding)
    assert net.bus.name.to_dict() == {bus: name for bus, name, *_ in BUSES} | {81: "star of T-20-40-50-1"}
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    v = np.zeros(82, complex)
    v[net.bus.index] = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).fillna(0)
    injected = 100 * v * (admittances() @ v).conj()
    assert injected[[30, 40, 50, 80, 81]] == pytest.approx(
        [-108 - 23j, -50 - 10j, -5 - 1j, -5 - 1j, 0], abs=1e-6
    )
    assert (injected[20].real, *abs(v[[10, 20, 70]])) == pytest.approx((55, 1.02, 1.01, 1))
    line = net.line.set_index("name").loc["L-20-30-A"]
    assert line.max_i_ka * 220 * 3**0.5 == pytest.approx(150)
    assert (line.max_loading_percent_nminus1, line.max_loading_percent_drastic) == (120, 140)
    assert net.line.max_loading_percent.isna().tolist() == [False, False, False, True]
    assert net.trafo.sn_mva.tolist() == [80, 170, 160, 30]
    assert net.gen[["name", "sn_mva", "min_p_mw", "max_p_mw"]].values.tolist() == [["B20-G1", 80, 1, 300]]
    assert net.load.controllable.dtype == net.sgen.controllable.dtype == bool
    for change in (
        "outage: L-20-30-A at bus 20",
        "winding: T-20-40-50-1",
        "power: B30-L1.",
        "angle: T-40-30-1.",
        "value: 40.",
    ):
        assert change in said
    assert "remarks" not in said


@pytest.mark.parametrize("link", [{"lcc": LCC}, {"vsc": VSC}])
def test_a_dc_line_keeps_its_power_and_direction(tmp_path, link):
    net, said = read(
        tmp_path, raw(**link, facts="'F',30,0,1,0,0,1.0,50,0,0.9,1.1,1.0,0,0.05,100,1,0,0,0,0,''")
    )
    assert net.dcline[["from_bus", "to_bus", "p_mw", "min_p_mw", "max_p_mw"]].values.tolist() == [
        [10, 30, 20, 20, 20]
    ]
    assert "stored voltages: LINK" in said
    assert "left out: FACTS" in said


def test_a_switching_device_joins_its_buses(tmp_path):
    net, said = read(tmp_path, raw(35, switch="10,30,'B',0.0002,90" + ",0" * 11 + ",1,1,1,2,'coupler'"))
    added = net.line.iloc[-1]
    assert (added.from_bus, added.to_bus, added.in_service, len(net.line)) == (10, 30, True, 5)
    assert added.x_ohm_per_km == pytest.approx(0.0002 * 484)
    assert "S-10-30-B" in said


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is no RAW file"),
        ("bus,name\n1,north\n", "is no RAW file"),
        (raw(30), "of version 30"),
        (raw()[:1300], "ends within its transformer data"),
        (raw().replace("10,30,'1 '", "10,31,'1 '"), "line 30: there is no bus 31"),
        (raw().replace("10,30,'1 '", "10,10,'1 '"), "line 30: this branch joins a bus to itself"),
        (raw().replace("10,20,'2 '", "20,10,'1 '"), "line 28: an earlier branch has the same"),
        (raw().replace("30,'EAST'", "20,'EAST'"), "line 6: bus 20 is there twice"),
        (raw().replace("0,0.08,100\n", "0,x,100\n"), "line 34: field 2 must be a number, and is 'x'"),
        (raw().replace("300,1,", "300,400,"), r"(?s)Pmin: 400(?!.*\.java)"),
    ],
    ids=range(10),
)
def test_a_broken_raw_file_says_what_is_wrong(tmp_path, text, message):
    with pytest.raises(ppr.InputError, match=message):
        read(tmp_path, text)


def test_without_pypowsybl_the_error_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(ppr.InputError, match=r"pip install 'pandapower-risk\[psse\]'"):
        read(tmp_path, raw())


def test_the_command_takes_a_raw_file(tmp_path):
    (tmp_path / "grid.raw").write_text(raw(), encoding="utf-8")
    assert main(["rsced", str(tmp_path / "grid.raw"), "--overload-penalty", "1e4"]) == 0


@pytest.mark.skipif("RTS_GMLC_DIR" not in os.environ, reason="needs a checkout of RTS-GMLC")
def test_rts_gmlc_carries_the_flows_of_pypowsybl():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ppr.RiskWarning)
        net = ppr.read_case(Path(os.environ["RTS_GMLC_DIR"], "RTS_Data/FormattedData/PSSE/RTS-GMLC.RAW"))
    pp.rundcpp(net)
    assert net.res_line.p_from_mw[:3].tolist() == pytest.approx([9.313556, -5.755672, 56.442116], abs=1e-6)
    assert net.line.max_i_ka[0] * 138 * 3**0.5 == pytest.approx(175)
    assert (net.bus.name[101], len(net.line), len(net.trafo)) == ("ABEL", 105, 15)
