"""One table in many forms. None may shift, lose or invent a value without a word."""

import numpy as np
import pandas as pd
import pytest
from helpers.logs import model, read

import jaxmpc as jm
from jaxmpc.logs.align import align_columns

pytestmark = pytest.mark.filterwarnings("error::jaxmpc.LogWarning")
ROWS = "0,20.5,1\n1,21.5,2\n2,22.5,3\n"
TABLE, SPACED = "time,y,u\n" + ROWS, ROWS.replace(",", " ")
STAMPED = "".join(f"2024-03-15 10:00:0{row}\n" for row in ROWS.split())
TAGS = [(tag, k, value + k) for tag, value in (("y", 20.5), ("u", 1)) for k in range(3)]

FORMS = {
    **{f"marked by {mark}": f"{mark} made today\n{mark} time y u\n{SPACED}" for mark in ("#", "%", "//", ";")},
    "comment of three words below": f"# time y u\n# made by Kim\n{SPACED}",
    "comment among the rows": TABLE.replace("1,21", "# heater, on, now\n#0.5,9,9\n1,21"),
    "marked header, split otherwise": f"# time y u\n{ROWS}",
    "marked header with commas": f"# time, y, u\n{SPACED}",
    "mark in a cell of its own": "#\t" + TABLE.replace(",", "\t"),
    "units among spaces": f"time (s) y [deg C] u (%)\n{SPACED}",
    "names set apart by spaces": f"elapsed time   y   u\ns K %\n{SPACED}",
    "title of three words": f"Step test data\ntime y u\n---- - -\n{SPACED}",
    "decimal commas among spaces": "time y u\n" + SPACED.replace(".", ","),
    "stamps among spaces": "time y u\n" + STAMPED.replace(",", " "),
    "date and time among spaces": "Date Time y u\n" + STAMPED.replace(",", " "),
    "descriptions": f"time,y,u\nwhen,reactor,valve\n{ROWS}",
    "units with a one": f"time,y,u\nms,K,1\n{ROWS}".replace("\n1,", "\n1000,").replace("\n2,", "\n2000,"),
    "time named a row lower": f",y,u\nTime,°C,%\n{ROWS}",
    "four rows of header": f'"TOA5","rig","CR1000","7","v1"\nTIMESTAMP,y,u\nTS,degC,%\n,Smp,Avg\n{STAMPED}',
    "many details": "".join(f"Setting {k},{k}\n" for k in range(40)) + "[Data]\n" + TABLE,
    "details with a date": f"Date,Monday\nTime,10:00\n{TABLE}",
    "a number above": f"3\n2024-03-15\n{TABLE}",
    "header and units again": TABLE.replace("u\n", "u\ns,K,%\n").replace("2,22", "time,y,u\ns,K,%\n2,22"),
    "channels with numbers for names": "time,y,u,101,102\n" + ROWS.replace("\n", ",0,0\n"),
    "index column": ",time,y,u\n" + "".join(f"{k},{row}\n" for k, row in enumerate(ROWS.split())),
    "text first": "state,time,y,u\n" + "".join(f"run,{row}\n" for row in ROWS.split()),
    "labels with equals signs": "t=0 y=20.5 u=1\nt=1 y=21.5 u=2\nt=2 y=22.5 u=3\n",
    "labels, one a line": "y: 20.5\nu: 1\ny: 21.5\nu: 2\ny: 22.5\nu: 3\n",
    "serial monitor": "".join(f"10:00:0{k}.010 -> y:{20.5 + k}\tu:{k + 1}\n" for k in range(3)),
    "units in the cells": "time,y,u\n0,20.5 °C,1%\n1,21.5 °C,2%\n2,22.5 °C,3%\n",
    "T from zero": TABLE.replace("time", "T"),
    "clock of any title": "Datum,Uhrzeit,y,u\n" + STAMPED.replace(" ", ","),
    "tag after tag": "Tag,Time,Value\n" + "".join(f"{tag},{k},{value}\n" for tag, k, value in TAGS),
    "tags, newest first": "Time,Was,Messung\n" + "".join(f"{k},{tag},{value}\n" for tag, k, value in TAGS[::-1]),
    "a time for each": "time,y,time,u\n0,20.5,0,1\n1,21.5,1,2\n2,22.5,1.001,2\n,,2,3\n",
    "tags above descriptions": f"Tag,y,u\nDescription,Reactor,Valve\n{STAMPED}",
    "tags above their times": "y,,u,\n" + "".join(f"{row[:-2]},{row[:19]},{row[-1]}\n" for row in STAMPED.splitlines()),
    "details with a time": f"Time,10:00,Kim\nRun time (sec.),y,u\n{ROWS}",
    "times with dots": "Date,Time,y,u\n" + STAMPED.replace(" ", ",").replace(":", "."),
    "Unix time": "time,y,u\n" + "".join(f"170000000{row[0]}000{row[1:]}\n" for row in ROWS.split()),
    "first column with number signs": "batch,time,y,u\n" + "".join(f"#1,{row}\n" for row in ROWS.split()),
    "signs padded to a width": TABLE.replace(",2", ",+  2"),
    "T with its unit below": "T,y,u\ns,K,%\n" + "".join(f"5{row}\n" for row in ROWS.split()),
    "simulated faster than the clock": "Time (s),y,u,saved\n"
    + "".join(f"{row},2024-03-15 10:00:00.{row[0]}\n" for row in ROWS.split()),
    "newest first": "time,y,u\n" + "\n".join(ROWS.split()[::-1]),
}


def check(frame):
    log = jm.align_log(frame, model())
    np.testing.assert_array_equal(np.c_[log.y, log.u], [[20.5, 1], [21.5, 2], [22.5, 3]])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_samples(form):
    check(read(FORMS[form]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE + "\nMean,21.5,2\nMax,22.5,3\nEnd of log\n", "line 6: 'Mean.*2 more, down to line 8"),
        ("".join(f"X0,{k},{k}\nOffset,y,u\n,{20.5 + k},{k + 1}\n" for k in range(3)), "line 4: 'X0"),
        ("-1,0,0\n" + TABLE, "line 1: '-1 0 0'"),
        ("n,time,y,u\n" + "".join(f"a,{row}\n" for row in STAMPED.splitlines()) + "Rows,3,,", "line 5: 'Rows 3'"),
        (TABLE + "3,2", "line 5.*not a whole row"),
        (TABLE.replace("1,21", "Logger paused\n1,21"), "line 3: 'Logger paused'"),
        (TABLE.replace("u\n", "u\nLow,0,0\nHigh,99,99\n"), "line 2: 'Low"),
        (TABLE.replace("u\n", "u,v\n"), "4 names, but the rows have 3"),
        (FORMS["labels with equals signs"].replace("t=1", "Ready\nt=1"), "line 2: 'Ready'"),
        (TABLE.replace("1,21", "1,99,2\n1,21"), "line 4: 'y' has another value for the same time"),
        ("y,u\n20.5,1\n,\n21.5,2\n22.5,3\n", "line 4.*was not counted"),
        (TABLE.replace(",", "\t").replace(".5", ".500"), "read as a decimal mark"),
    ],
)
def test_what_is_left_out_or_guessed_gets_a_warning(text, message):
    with pytest.warns(jm.LogWarning, match=message):
        check(read(text))


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        (f"time inlet temp u\n{SPACED}", "4 names, but the rows have 3.*`names`", {"names": ["time", "y", "u"]}),
        (f"time a b c\ns K %\n{SPACED}", "4 names", {"names": ["time", "y", "u"]}),
        (f"a,b,c\n1,2,3\n4,5,6\n{TABLE}", "line 4.*`header=4`", {"header": 4}),
        (f"Rate,1\n{ROWS}", "line 2.*before any header", {"names": ["time", "y", "u"], "header": False}),
    ],
)
def test_a_question_and_its_answer(text, message, options):
    with pytest.raises(ValueError, match=message):
        read(text)
    check(read(text, **options))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (ROWS, {"names": ["time", "y"]}, "3 columns, but `names` has 2"),
        (ROWS, {"names": list("abcd")}, "3 columns, but `names` has 4"),
        (TABLE, {"header": 0}, "counting from 1"),
        (TABLE, {"header": 9}, "line 9.*empty"),
        (TABLE, {"timezone": "Berlin"}, "Europe/Berlin"),
        (TABLE + ROWS + "time,u,y\n" + ROWS[:9], {}, "line 8.*not a number"),
        ("Tag,Time,Value\nTI1,0,1\nFI2,0.5,2\n", {}, "no column for 'y'.*tags.*'TI1', 'FI2'"),
        ("time,y,u\n2024-03-31 02:30,1,1\n", {"timezone": "Europe/Berlin"}, "line 2.*skipped"),
        ("time,y,u\n2024-10-27 02:30,1,1\n", {"timezone": "Europe/Berlin"}, "line 2.*twice"),
        ("time,y,u\n2024-03-01 10:00 AAT,1,1\n2024-03-01 10:01 BBT,1,1\n", {}, "'AAT' is not known"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(ValueError, match=message):
        jm.align_log(read(text, **options), model())


def test_names_of_numbers_and_no_names():
    assert list(read("0,1,2\n" + ROWS, header=1)) == ["0", "1", "2"]
    assert list(read(ROWS, header=False)) == ["column 1", "column 2", "column 3"]
    assert list(read(f"Time Heater 1 Heater 2\n{SPACED}")) == ["Time", "Heater 1", "Heater 2"]


def test_labview_states_its_step():
    frame = read("Delta_X\t0,25\t0,25\nX_Value\ty\tu\tComment\n\t1,5\t2\n\t2,5\t2\n")
    assert frame["X_Value"].tolist() == [0, 0.25]


@pytest.mark.parametrize(
    "form",
    [
        *(
            "%Y-%m-%dT%H:%M:%S.%f",
            "%m/%d/%Y %I:%M:%S %p",
            "%d.%m.%y %H:%M:%S",
            "%y/%m/%d %H:%M:%S",
            "%d/%m/%y %H.%M.%S",
        ),
        *("%d-%b-%y %H:%M:%S", "%B %d, %Y %I:%M:%S%p", "%a %b %d %H:%M:%S %Y", "%Y%m%dT%H%M%S", "%H:%M:%S %d/%m/%Y"),
        *("%a, %d %b %Y %H:%M:%S", "%Y-%m-%d_%H-%M-%S"),
    ],
)
def test_dates_agree_with_those_that_were_written(form):
    stamps = pd.Series(pd.date_range("2024-02-27", periods=60, freq="4111s", unit="us"))
    assert read("time;y\n" + "".join(stamps.dt.strftime(form) + ";1\n"))["time"].tolist() == stamps.tolist()


@pytest.mark.parametrize("start", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("step", [600, 3600, -600])
@pytest.mark.parametrize("form", ["time;y;u\n%Y-%m-%d %H:%M", "date;time;y;u\n%d.%m.%Y;%H:%M"])
def test_a_zone_carries_a_log_across_a_change_of_the_clocks(start, step, form):
    stamps = pd.date_range(start, periods=30, freq=f"{abs(step)}s", tz="Europe/Berlin")
    header, form = form.split("\n")
    rows = [f"{stamp:{form}};{k};0" for k, stamp in enumerate(stamps)][:: np.sign(step)]
    log = jm.align_log(read("\n".join([header, *rows]), timezone="Europe/Berlin"), model(abs(step)))
    np.testing.assert_array_equal(log.y[:, 0], np.arange(30))


def test_dates_as_one_number_cross_a_minute():
    check(read("time,y,u\n20240315100059,20.5,1\n20240315100100,21.5,2\n20240315100101,22.5,3\n"))


def test_time_unit_tells_hours_and_minutes_from_minutes_and_seconds():
    frame = read("time,y,u\n00:01,1,0\n00:02,2,0\n")
    assert [align_columns(frame, ["y"], ["u"], time_unit=unit).dt for unit in ("s", "min")] == [1, 60]


@pytest.mark.parametrize(
    ("times", "u", "message"),
    [
        (np.arange(40) * 10, 0, "90% of the samples have no row.*`time_unit`"),
        (np.arange(400) / 60, 0, "only one row in 60.*`time_unit`"),
        (np.r_[0:20, 50:70], 0, "row 20.*gap of 31 samples"),
        (np.arange(60), np.r_[np.ones(40), np.full(20, np.nan)], "row 39: 'u' has no value for the next 20 samples"),
    ],
)
def test_suspect_alignments_get_a_warning(times, u, message):
    with pytest.warns(jm.LogWarning, match=message) as caught:
        jm.align_log(pd.DataFrame({"time": times, "y": 1.0, "u": u}), model())
    assert caught[0].filename == __file__


def test_rows_of_several_devices_get_a_warning():
    with pytest.warns(jm.LogWarning, match="'device' 'a', 'b' take turns"):
        jm.align_log({"time": range(6), "device": list("ababab"), "y": range(6), "u": range(6)}, model())


def test_the_report_says_what_was_done():
    log = jm.align_log(read("Time (ms),y,u\n0,1,0\n100,9,\n1000,2,1\n4000,3,1\n5000,,\n"), model())
    assert log.report().splitlines() == [
        "The log: 6 samples, dt = 1 s, from 4 of 5 rows",
        "  Time: column 'Time (ms)', in ms. The longest gap between rows is 3, after line 4.",
        "  y: 3 of 4 readings used, 3 samples empty, at most 2 in a row",
        "  u: 3 values, held through 3 samples without one",
    ]


def test_without_a_model_the_log_gives_its_own_step_and_units():
    times = np.arange(200) * 0.25 + np.random.default_rng(0).uniform(0, 0.01, 200)
    table = {"Time (min)": times, "Level (m)": times, "pump": 0 * times}
    log = align_columns(table, ["level"], ["pump"])
    assert (log.dt, log.time_unit, log.titles["level"], log.units) == (0.25, "min", "Level (m)", {"level": "m"})
    assert align_columns(table, ["level"], ["pump"], unit="s").dt == 15
