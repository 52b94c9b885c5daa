"""Small files in the forms that loggers, historians and spreadsheets write."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers.logs import model

import jaxmpc as jm

pytestmark = pytest.mark.filterwarnings("error::jaxmpc.LogWarning")
FILES, NAN = Path(__file__).parent / "files", np.nan


def align(name, dt=1.0, columns=None, time_unit=None, **options):
    return jm.align_log(jm.read_log(FILES / name, **options), model(dt), columns=columns, time_unit=time_unit)


@pytest.mark.parametrize(
    ("name", "options", "y", "u"),
    [
        ("savetxt.txt", {}, [20, 21, 22], [50, 55, 60]),
        ("wincc.csv", {"columns": {"u": None}}, [20.5, 20.6, 20.7, 20.8], 0),
        ("wincc.csv", {"columns": {"y": "VarValue", "u": None}}, [20.5, 20.6, 20.7, 20.8], 0),
        ("tag_rows.csv", {}, [20.5, NAN, NAN, 21.5], [40, 45, 45, 45]),
        ("tag_rows.csv", {"columns": {"y": "Value"}}, [20.5, NAN, NAN, 21.5], [40, 45, 45, 45]),
        ("tag_rows.csv", {"columns": {"y": "Value", "u": None}}, [20.5, NAN, NAN, 21.5], 0),
        ("sentinel.csv", {"missing": ["-9999"]}, [20, NAN, 22], 1),
        ("dst_spring.csv", {"dt": 60, "timezone": "Europe/Berlin"}, [20, 21, 22, 23], [0, 1, 2, 3]),
        ("millis.csv", {"dt": 0.1, "time_unit": "ms"}, [20, 21, 22, 23], [0, 1, 2, 3]),
        ("thousands_tab.tsv", {"decimal": ","}, [998, 1002, 1250], [1, 2, 2]),
        ("yymmdd.csv", {"dt": 60}, [20, 21], [0, 1]),
        ("gmt_plus.csv", {}, [20, 21], 1),
        ("zone_name.csv", {"dt": 60}, [20, 21, 22, 23], [0, 1, 2, 3]),
        ("mmss.csv", {}, [20, 21, 22], [0, 1, 2]),
        ("units_row.csv", {}, [1, 2, 3], [2, 3, 4]),
        ("labview.lvm", {}, 20.5 + np.arange(10), 1.5),
        ("spaces_and_tabs.dat", {}, [1, 2], [2, 3]),
        ("arduino_labels.txt", {}, [20.5, 20.6, 20.7], [1, 1, 2]),
        ("dup_cols.csv", {"columns": {"y": "column 4"}}, [9, 9], [2, 3]),
        ("dup_cols.csv", {"names": ["time", "y", "u", "other"]}, [1, 2], [2, 3]),
        ("no_header.csv", {"names": ["time", "y", "u"]}, [20, 21, 22], [1, 1, 5]),
    ],
)
def test_read_without_a_warning(name, options, y, u):
    log = align(name, **options)
    np.testing.assert_array_equal(log.y[:, 0], y)
    np.testing.assert_allclose(log.u[:, 0], u)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("T_not_time.csv", "no column called 'time'"),
        ("wild_day.csv", "line 3.*jumps by 86401 from line 2"),
        ("millis.csv", "time_unit"),
        ("thousands_tab.tsv", "line 3.*`decimal`"),
        ("dup_cols.csv", "columns 2 .* and 4 .*'y': 'column 2'"),
        ("no_header.csv", "`names=.*jm.read_log"),
    ],
)
def test_refused_with_the_cause(name, message):
    with pytest.raises(ValueError, match=message):
        jm.align_log(FILES / name, model())


def test_a_change_of_the_clocks_without_a_zone_names_the_gap():
    with pytest.warns(jm.LogWarning, match="line 4.*jumps by 3660 from line 3.*`timezone`"):
        assert len(align("dst_spring.csv", 60)) == 64


def test_a_sentinel_that_was_not_declared_is_pointed_out():
    with pytest.warns(jm.LogWarning, match=r"line 3.*missing=\[-9999\]"):
        align("sentinel.csv")


def test_dates_are_right_or_left_as_text():
    assert jm.read_log(FILES / "yymmdd.csv")["time"][0] == "24/03/05 10:58:00"
    assert jm.read_log(FILES / "gmt_plus.csv")["time"][0] == pd.Timestamp("2024-03-05 08:00", tz="UTC")


def test_a_million_rows_with_the_last_years_late_are_refused_in_little_memory():
    times = np.append(np.arange(999_999.0), 5 * 365 * 86400)
    frame = pd.DataFrame({"time": times, "y": 1.0, "u": 0.0})
    frame.attrs = {"source": "long.csv", "lines": "0 2"}  # as read_log notes them
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"line 1000001: the time jumps"):
            jm.align_log(frame, model())
        assert tracemalloc.get_traced_memory()[1] < 300e6
    finally:
        tracemalloc.stop()
