"""MATPOWER's contingency tables, and damaged outage lists."""

import contextlib
import copy
import random

import pandapower as pp
import pytest
import scipy.io
from independent.matpower import plain_matrices
from matpower_cases import MATPOWER, OUTAGE_LISTS, damaged, triangle

import pandapower_risk as ppr


@pytest.fixture(scope="module")
def net():
    return ppr.read_case(triangle())


def table(tmp_path, rows):
    (tmp_path / "contab.m").write_text(f"function contab = outages\ndefine_constants;\ncontab = [{rows}];")
    return tmp_path / "contab.m"


def test_mosts_table_with_its_probabilities():
    examples = MATPOWER / "most" / "examples"
    net = ppr.read_case(examples / "ex_case3a.m")
    assert ppr.read_outages(examples / "ex_contab.m", net) == [
        ppr.Contingency([("sgen", 0)], "1", 0.06),
        ppr.Contingency([("line", 1)], "2", 0.04),
    ]
    pp.runrsced(net, contingencies=examples / "ex_contab.m", overload_penalty=1e3)
    assert net.res_contingency.probability.tolist() == [0.06, 0.04]


def test_rows_are_found_after_saving_and_renumbering():
    data = MATPOWER / "data"
    net = pp.from_json_string(pp.to_json(ppr.read_case(data / "case_ACTIVSg200.m")))
    net.line.index = net.line.index[::-1] + 5
    with pytest.warns(ppr.RiskWarning, match="probability of 0"):
        outages = ppr.read_outages(data / "contab_ACTIVSg200.m", net)
    ends = [
        sorted(net[et].filter(like="_bus").loc[index] + 1)
        for outage in outages
        for et, index in outage.elements
    ]
    assert ends == [sorted(row[:2]) for row in plain_matrices(data / "case_ACTIVSg200.m")["branch"]]


def test_rows_of_one_label_fail_together(net, tmp_path):
    rows = [[7, 0.01, 3, 2, 11, 1, 0], [8, 0.02, 2, 0, 8, 2, 0], [7, 0, 2, 2, 8, 1, -1]]
    scipy.io.savemat(tmp_path / "contab.mat", {"changes": rows})
    assert ppr.read_outages(tmp_path / "contab.mat", net) == [
        ppr.Contingency([("line", 1), ("gen", 0)], "7", 0.01),
        ppr.Contingency([("ext_grid", 0), ("gen", 0)], "8", 0.02),
    ]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1 0.1 CT_TGEN 1 PMAX CT_REP 50", "row 1: this change is no outage"),
        ("1 0.1 CT_TBRCH 1 BR_STATUS CT_REP 1", "no outage"),
        ("1 0.1 CT_TBRCH 1 BR_STATUS CT_ADD 0", "no outage"),
        ("1 0.1 CT_TBRCH 4 BR_STATUS CT_REP 0", "row 4 of branch .* no element"),
        ("1 2 CT_TBRCH 1 BR_STATUS CT_REP 0", "probability must be in"),
        ("1 0.1 3 1 11 1 0; 1 0.2 3 2 11 1 0", "row 2: .* two probabilities"),
        ("1 0.1 3 1 11 1", "needs 7"),
        ("", "no outages"),
    ],
)
def test_bad_tables(net, tmp_path, rows, message):
    with pytest.raises(ppr.InputError, match=message):
        ppr.read_outages(table(tmp_path, rows), net)


def test_a_net_that_does_not_know_its_rows(net, tmp_path):
    path = table(tmp_path, "1 0.1 3 1 11 1 0")
    with pytest.raises(ppr.InputError, match="Load the case with read_case"):
        ppr.read_outages(path, ppr.cases.two_bus().net)
    doubled = copy.deepcopy(net)
    doubled.line.loc[9] = doubled.line.loc[0]
    with pytest.raises(ppr.InputError, match="line 0, line 9"):
        ppr.read_outages(path, doubled)


def test_a_rate_that_overflows(net, tmp_path):
    (tmp_path / "list.csv").write_text("et,element,rate_per_year,repair_hours\nline,0,1e308,10\n")
    with pytest.raises(ppr.InputError, match="line 2, column 'rate_per_year'"):
        ppr.read_outages(tmp_path / "list.csv", net)


@pytest.mark.parametrize("name", OUTAGE_LISTS)
def test_damaged_lists_are_read_or_refused(net, tmp_path, name):
    rng, path = random.Random(1), tmp_path / name
    path.write_text(OUTAGE_LISTS[name], encoding="utf-8")
    assert len(ppr.read_outages(path, net)) == 2
    for _ in range(60):
        path.write_text(damaged(OUTAGE_LISTS[name], rng), encoding="utf-8")
        with contextlib.suppress(ppr.InputError):
            assert all(outage.elements for outage in ppr.read_outages(path, net))
