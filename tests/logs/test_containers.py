"""Workbooks, Parquet and MATLAB files, and compressed ones."""

import bz2
import datetime
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from helpers.logs import model, read

import jaxmpc as jm

pytestmark = pytest.mark.filterwarnings("error::jaxmpc.LogWarning")
FRAME = pd.DataFrame({"time": [0.0, 1, 2], "y": [998, 1.002, -9999], "u": [0.1 + 0.2, 1e-9, 1.25]})
CSV, ROWS = FRAME.to_csv(index=False).encode(), [["time", "y", "u"], [0, 998, 1], [1, 1.002, 2], [2, 1.25, 3]]


def saved(write):
    write(file := io.BytesIO())
    return file.getvalue()


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def workbook(stray=None, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if stray:
        sheet[stray] = 1
    return saved(book.save)


def mat(variables, **options):
    return saved(lambda file: scipy.io.savemat(file, variables, **options))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, lambda raw: zipped(log=raw)])
def test_compressed_files(pack):
    pd.testing.assert_frame_equal(read(pack(CSV)), FRAME)
    with pytest.raises(ValueError, match="damaged"):
        read(pack(CSV)[:-20])


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_workbook_with_notes_titles_and_a_margin(decimal):
    data = [["Step test"], [], ["Rate", 1], *([None, *row] for row in ROWS)]
    frame = read(workbook(notes=[["Kim", 2024]], data=data), decimal=decimal)
    assert [list(frame), *frame.to_numpy().tolist()] == ROWS


def test_a_workbooks_dates_and_times():
    start = datetime.datetime(2024, 3, 5, 23, 59, 59)
    stamps = [start + datetime.timedelta(seconds=k) for k in range(3)]
    for header, cells in (
        (["when"], lambda stamp: [stamp]),
        (["Date", "Time"], lambda stamp: [stamp.date(), stamp.time()]),
        (["Time"], lambda stamp: [stamp - start + datetime.timedelta(seconds=86399)]),
    ):
        rows = [[*header, "y", "u"], *([*cells(stamp), k, True] for k, stamp in enumerate(stamps))]
        log = jm.align_log(read(workbook(data=rows)), model())
        np.testing.assert_array_equal(np.c_[log.y, log.u], [[0, 1], [1, 1], [2, 1]])


def test_several_sheets_are_a_question():
    raw = workbook(monday=ROWS, friday=[*ROWS, [3, "about 2", 1]])
    with pytest.raises(ValueError, match=r"'monday', 'friday'.*`sheet="):
        read(raw)
    assert len(read(raw, sheet="monday")) == 3
    with pytest.raises(ValueError, match="sheet 'friday', line 5, column 'y'"):
        read(raw, sheet="friday")
    with pytest.raises(ValueError, match="no sheet 'sunday'"):
        read(raw, sheet="sunday")


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_matlab_vectors_and_matrices(options):
    vectors = {name: FRAME[name].to_numpy() for name in FRAME}
    pd.testing.assert_frame_equal(read(mat(vectors | {"gain": 2.0}, **options)), FRAME)
    pd.testing.assert_frame_equal(read(mat({"data": FRAME.to_numpy()}, **options), names=list(FRAME)), FRAME)


def test_matlab_structs_and_what_does_not_fit():
    raw = mat({"run": {name: FRAME[name].to_numpy() for name in FRAME}, "poles": [1.0, 2.0]})
    with pytest.warns(jm.LogWarning, match="'poles' left out"):
        assert list(read(raw)) == ["run.time", "run.y", "run.u"]
    assert read(raw, sheet="run", missing=-9999)["y"].isna().tolist() == [False, False, True]


def test_parquet():
    pytest.importorskip("pyarrow")
    frame = FRAME.drop(columns="time").set_axis(pd.date_range("2024-03-05", periods=3, freq="s")).assign(note="a")
    log = jm.align_log(read(saved(frame.to_parquet), missing=[-9999], timezone="Europe/Berlin"), model())
    np.testing.assert_array_equal(log.y[:, 0], [998, 1.002, np.nan])


def test_parquet_without_pyarrow_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ValueError, match=r"jaxmpc\[parquet\]"):
        read(b"PAR1 and so on PAR1")


@pytest.mark.parametrize(
    "make",
    [
        lambda: gzip.compress(bytes(1 << 20)) * 4096,
        lambda: zipped(log=bytes(17 << 20)),
        lambda: zipped(**{"xl/workbook.xml": "", "xl/sharedStrings.xml": bytes(17 << 20)}),
        lambda: workbook("XFD1048576", data=ROWS),
        lambda: zipped(**{"xl/workbook.xml": '<c t="s"><v>0</v>' * 999, "xl/sharedStrings.xml": "<si>" + "a" * 30_000}),
        lambda: mat({"y": np.zeros(3 << 20)}, do_compression=True),
    ],
)
def test_what_expands_hugely_is_refused(make):
    with pytest.raises(ValueError, match="past the limit of"):
        read(make())
