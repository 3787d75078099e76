"""Remarks, damaged text, and files too long to be read cell by cell."""

import warnings

import numpy as np
import pandas as pd
import pytest
from table_fuzzer import try_seed

import pandapower_risk as ppr
from pandapower_risk.io import blocks, columns

NET = ppr.cases.five_bus_wind(10).net
LONG = pd.DataFrame(
    np.random.default_rng(0).uniform(2, 99, (3000, 2)).round(12), columns=["wind 1", "wind 2"]
)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "file.csv"

    return save


@pytest.fixture(params=["pyarrow", "pandas"])
def small_blocks(request, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 20_000)
    if request.param == "pandas":
        monkeypatch.setattr(blocks, "find_spec", lambda name: None)


@pytest.mark.parametrize("net", [NET, None])
@pytest.mark.parametrize(
    "content",
    [
        "wind 1,remark,wind 2\n10,gusty,20\n30,,40\n",
        'weather,wind 1,wind 2\n"calm, then\nmax 5 m/s",10,20\nmean wind,30,40\n',
        "wind 1,wind 2,checked by\n10,20,\n30,40,AB\n",
        "wind 1,wind 2,Notes\n10,20,2019\n30,40,see above\n",
        "wind 1,wind 2,valid\n10,20,True\n30,40,False\n",
        "wind 1;wind 2;Bemerkung\n10;20;\n30;40;\n",
    ],
)
def test_remarks_are_skipped_with_a_warning(saved, net, content):
    with pytest.warns(ppr.RiskWarning, match="holds text and no samples, and is skipped"):
        assert ppr.read_samples(saved(content), net).to_dict("list") == {
            "wind 1": [10, 30],
            "wind 2": [20, 40],
        }


@pytest.mark.parametrize(
    ("content", "net", "message"),
    [
        ("wind 1,wind 2\n1,offline\n", NET, "line 2, column 'wind 2'"),
        ("a,b\n1,n/a\n2,NaN\n", None, "line 2, column 'b'"),
        ("a,b\n1,12 kW\n", None, "line 2, column 'b'"),
        ("a,b\n1,calm\n2,3\n", None, "line 2, column 'b'"),
        ("a,b\nn/a,n/a\n2,3\n4,5\n", None, "line 2, column 'a'"),
        ("time,a\n2024-01-01,-\n2024-01-02,3\n", None, "line 2, column 'a'"),
        ("a,remark\n1,\n2,\n3,Total\n", None, "line 4.*summary row"),
        ('a,b,remark\n1,2,"open\n3,4,x\n5,6,y\n', None, "line 2: a quotation mark is not closed"),
    ],
)
def test_bad_values_are_not_taken_for_remarks(saved, content, net, message):
    with pytest.raises(ppr.InputError, match=message):
        ppr.read_samples(saved(content), net)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("start", "name"),
    [(b"", b"S\xfcd"), (b"", b"S\xc3d"), (b"", "Süd".encode() + b"\0"), (b"\xef\xbb\xbf", b"S\xfcd")],
)
def test_a_stray_byte_is_named(saved, line_end, start, name):
    lines = ["name,et,element", "Süd,line,0", "?,line,1", ""]
    with pytest.raises(ppr.InputError, match=r"file.csv, line 3: .*byte"):
        ppr.read_outages(saved(start + line_end.join(lines).encode().replace(b"?", name)), NET)


@pytest.mark.parametrize("rest", ["line,B,new", 'line,B,"new, long"'])
def test_a_stray_quotation_mark_hides_no_outage(saved, rest):
    with pytest.raises(ppr.InputError, match="line 2: a quotation mark"):
        ppr.read_outages(saved(f'et,element,note\nline,0,"old\n{rest}\n'), NET)


def test_samples_keep_their_steps_if_asked(saved):
    path = saved("step;a\n4;1,234\n4;2\n5;3\n5;4\n")
    assert ppr.read_samples(path, decimal=",", by_step=True).a.loc[4].tolist() == [1.234, 2]
    with pytest.raises(ppr.InputError, match="each sample's step"):
        ppr.read_samples(saved("a\n1\n"), by_step=True)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_text_in_one_encoding_is_read(saved, encoding):
    text = "name,et,element\n„Groß“ Süd,line,0\n„Groß“ Süd,line,1\n"
    assert [outage.name for outage in ppr.read_outages(saved(text.encode(encoding)), NET)] == ["„Groß“ Süd"]


@pytest.mark.parametrize(
    "write",
    [
        lambda: LONG.to_csv(index=False),
        lambda: "Title\n\n" + LONG.to_csv(sep=";", decimal=",", lineterminator="\r\n"),
        lambda: LONG.to_csv(sep="\t", lineterminator="\r").encode("utf-16"),
        lambda: LONG.to_csv(sep=" ", index=False),
        lambda: LONG.to_csv(index=False, quoting=1, lineterminator="\n").replace("\n", ",\n"),
        lambda: LONG.assign(remark="max gust, Süd").to_csv(),
        lambda: LONG.set_index(pd.date_range("2024", periods=len(LONG), freq="h")).to_csv(),
        lambda: LONG.to_parquet(),
    ],
)
def test_a_clean_long_file_is_read_exactly_and_not_cell_by_cell(saved, small_blocks, monkeypatch, write):
    monkeypatch.delattr(columns._Reader, "from_cells")
    pd.testing.assert_frame_equal(ppr.read_samples(saved(write()), NET), LONG, check_exact=True)


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("7,1 234.5 MW,2", [1234.5, 2]),
        ("# 7,1,2", None),
        (",,", None),
        ("7,1,", "line 2502, column 'wind 2': the value is missing"),
        ("7,nan,1", "line 2502, column 'wind 1'"),
        ("7,1,5,2", "line 2502.*decimal comma"),
        ("Total,1,2", "line 2502.*summary row"),
        ('"7,1,2', "line 2502: a quotation mark"),
    ],
)
def test_an_odd_row_far_down(saved, small_blocks, row, expected):
    lines = LONG.to_csv().splitlines()
    path = saved("\n".join([*lines[:2501], row, *lines[2501:]]))
    if isinstance(expected, str):
        with pytest.raises(ppr.InputError, match=expected):
            ppr.read_samples(path)
    else:
        rows = np.insert(LONG.to_numpy(), 2500, expected, axis=0) if expected else LONG
        np.testing.assert_array_equal(ppr.read_samples(path), rows)


def test_mixed_line_ends_lose_no_row(saved):
    path = saved(
        "# " + "a long note " * 2000 + "\n" + LONG.to_csv(lineterminator="\n").replace("\n", "\r", 1)
    )
    pd.testing.assert_frame_equal(ppr.read_samples(path), LONG)


def test_a_mistyped_time_is_no_fault_in_samples(saved):
    path = saved("when,a\n1 Mar 2024,1\n2 Mra 2024,2\n3 Mar 2024,3\n")
    assert ppr.read_samples(path).to_dict("list") == {"a": [1, 2, 3]}


def test_a_row_of_dashes_for_units(saved):
    assert ppr.read_samples(saved("time,a,b\n,-,-\n10:00,1,2\n")).to_numpy().tolist() == [[1, 2]]


def test_a_decimal_mark_that_shows_late(saved, small_blocks):
    start = "a;b\n" + "0;0\n" * 20_000
    assert ppr.read_samples(saved(start + "1.234;0,5\n")).iloc[-1].tolist() == [1234, 0.5]
    with pytest.raises(ppr.InputError, match=r"line 20002.*decimal="):
        ppr.read_samples(saved(start + "1.234;5\n"))


@pytest.mark.parametrize("form", ["to_csv", "to_parquet"])
def test_a_long_profile_keeps_its_labels(tmp_path, small_blocks, form):
    table = LONG.set_index(pd.date_range("2024-03", periods=len(LONG), freq="h", tz="Europe/Berlin"))
    getattr(table, form)(tmp_path / "sgen.p_mw")
    found = ppr.read_profiles(tmp_path, timezone="Europe/Berlin")["sgen", "p_mw"]
    pd.testing.assert_frame_equal(found, table, check_freq=False, check_exact=True)


def test_damaged_files_give_a_result_or_an_input_error(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ppr.RiskWarning)
        read = [try_seed(seed, NET, tmp_path / "file")[0] for seed in range(80)]
    assert 20 < sum(read) < 70
