"""Damages synthetic sample and profile files at random. For a long run: python tests/table_fuzzer.py SECONDS"""

import gzip
import io
import itertools
import random
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import pandas as pd

import pandapower_risk as ppr
from pandapower_risk.io import blocks
from pandapower_risk.io.profiles import check_profiles
from pandapower_risk.io.samples import samples_by_step

LABELS = [
    ("", lambda row: ""),
    ("step,", lambda row: f"{row},"),
    ("step,sample,", lambda row: f"{row // 2},{row % 2},"),
    ("time,", lambda row: f"2024-03-31 {row:02}:00,"),
    (",", lambda row: f"2024-10-27T{row:02}:00+01:00,"),
    ("Date,Time,", lambda row: f"13/01/2024,{row}:30,"),
    ("when,", lambda row: f"{row + 1} Mar 2024 1:00 PM,"),
    ("Year,Month,Day,Period,", lambda row: f"2020,2,28,{row + 1},"),
]
SCRAPS = [
    *(bytes([byte]) for byte in b",;\t |\"'.:-+#%\n\r\0\xff\xc3e019"),
    *(
        b"\r\n",
        b"nan",
        b"inf",
        b"True",
        b"1e999",
        b"9" * 25,
        b"1,234",
        b"1.234",
        b"0x1F",
        b"1_0",
        b" MW",
        b"kW",
    ),
    *(
        b"\nTotal,1,2\n",
        b"\n# note\n",
        b"sep=;\n",
        b"sgen,sgen\n",
        b"24:00",
        b" CET",
        b" XYZ",
        b"0000",
        b"9999",
    ),
    *("\u00b2".encode(), "\u0663".encode(), "\u00a0".encode(), "\u2212".encode(), "\u2028".encode()),
]


def damaged_file(rng):
    heading, label = rng.choice(LABELS)
    remark = rng.choice(["", "", ",ok", ',"a, b"'])
    rows = [
        f"{label(row)}{rng.uniform(0, 99):.{rng.randrange(4)}f},{row}{remark}"
        for row in range(rng.randint(1, 14))
    ]
    text = "\n".join([heading + "wind 1,1" + ",note" * bool(remark), *rows, ""])
    form = rng.choice(["csv"] * 20 + ["semicolon", "tab"] * 4 + ["utf-16", "gzip", "to_parquet", "to_excel"])
    text = {"semicolon": text.replace(",", ";").replace(".", ","), "tab": text.replace(",", "\t")}.get(
        form, text
    )
    data = text.encode("utf-16" if form == "utf-16" else "utf-8")
    if form.startswith("to_"):
        getattr(pd.read_csv(io.StringIO(text)), form)(packed := io.BytesIO())
        data = packed.getvalue()
    data = bytearray(gzip.compress(data, mtime=0) if form == "gzip" else data)
    for _ in range(rng.choice([0, 1, 1, 1, 2, 4])):
        at = rng.randrange(len(data) + 1)
        data[at : at + rng.choice([0, 0, 1, 1, 3, 20])] = rng.choice([*SCRAPS, b"", b""])
    return bytes(data)


def outcome(read, *arguments, **options):
    """None for an `InputError`. Any other error passes."""
    try:
        return read(*arguments, **options)
    except ppr.InputError:
        return None


def try_seed(seed, net, path):
    """Whether the file was read. In small blocks, by either library, it must give the same or be refused."""
    rng = random.Random(seed)
    path.write_bytes(damaged_file(rng))
    known = rng.choice([net, None])
    whole = outcome(ppr.read_samples, path, known)
    find_pyarrow = rng.choice([blocks.find_spec, lambda name: None])
    with mock.patch.multiple(blocks, HEAD_BYTES=1, HEAD_LINES=7, BLOCK_BYTES=40, find_spec=find_pyarrow):
        in_blocks = outcome(ppr.read_samples, path, known)
    if whole is not None and in_blocks is not None:
        pd.testing.assert_frame_equal(in_blocks, whole, rtol=1e-15, atol=0)
    outcome(check_profiles, net, {("sgen", "p_mw"): path})
    outcome(samples_by_step, net, path, None, pd.RangeIndex(2))
    return whole is not None, in_blocks is not None


if __name__ == "__main__":
    warnings.simplefilter("ignore", ppr.RiskWarning)
    net, slowest, read = ppr.cases.five_bus_wind(10).net, 0.0, 0
    end = time.process_time() + float(sys.argv[1])
    with tempfile.TemporaryDirectory() as folder:
        for seed in itertools.count(int(sys.argv[2]) if sys.argv[2:] else 0):
            if (start := time.process_time()) > end:
                break
            path = Path(folder) / "file"
            try:
                whole, in_blocks = try_seed(seed, net, path)
                read += whole
                if in_blocks and not whole:
                    print(seed, "is read only in blocks:", path.read_bytes()[:400])
            except Exception as error:
                print(seed, repr(error)[:200], path.read_bytes()[:400])
            slowest = max(slowest, time.process_time() - start)
    print(f"Up to seed {seed}: {read} files read, and the slowest took {slowest:.2f} s.")
