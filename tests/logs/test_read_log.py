import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers.common import lag

import jaxmpc as jm

CLEAN = "Time,x,u\n0,22.25,50\n1.01,-3.5,51\n2,,1052\n2.99,1022.5,53\n"
VALUES = [[0, 22.25, 50], [1.01, -3.5, 51], [2, np.nan, 1052], [2.99, 1022.5, 53]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
MODEL = lag(units={"time": "s"})

FORMS = {
    "clean": CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{f"line end {end!r}": CLEAN.replace("\n", end).encode() for end in ("\r\n", "\r", "\r\r\n", "\n\n", "\n , ,\n")},
    "no last line end": CLEAN.strip().encode(),
    "cut off by a power failure": CLEAN.encode() + bytes(40),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "semicolons": CLEAN.replace(",", ";").encode(),
    "spaces after commas": CLEAN.replace(",", ", ").encode(),
    "separator at the end": CLEAN.replace("\n", ",\n").encode(),
    "aligned with spaces": b"Time   x       u\n0      22.25   50\n1.01   -3.5    51\n2 nan 1052\n 2.99 1022.5 53\n",
    "decimal commas": GERMAN.encode(),
    "decimal commas and tabs": GERMAN.replace(";", "\t").encode("utf-16"),
    "quoted decimal commas": "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.split()).encode(),
    "thousands points": GERMAN.replace("1022", "1.022").replace("1052", "1.052").encode(),
    "thousands spaces": GERMAN.replace("1022", "1\u00a0022").encode(),
    "thousands commas": CLEAN.replace("1022.5", '"1,022.5"').replace("1052", '"1,052"').encode(),
    "declared separator": f"sep=;\n{GERMAN}".encode(),
    "title": f"Rig 3, in °C\n\n{CLEAN}".encode("cp1252"),
    "padded title": f"Run 12;;\n;;\nRate;1,0;Hz\n{GERMAN}".encode(),
    "export details": f"Exported,2024-03-01\nOperator,Kim\nRows,4\n\n{CLEAN}".encode(),
    "details as wide as the table": f"Operator,Site,Rig\nKim,North,3\n\n{CLEAN}".encode(),
    "comments": f"# rig 3\n# {CLEAN}# done, at last\n".encode(),
    "group names": f",Sensors,Valves\n{CLEAN}".encode(),
    "units": CLEAN.replace("u\n", "u\ns,°C,%\n").encode(),
    "header again": CLEAN.replace("2,,", "Time,x,u\n2,,").encode(),
    "spreadsheet error": CLEAN.replace(",,", ",#DIV/0!,").encode(),
    "typographic minus": CLEAN.replace("-", "−").encode(),
    "minus in brackets": CLEAN.replace("-3.5", "(3.5)").encode(),
}


def read(content, **options):
    return jm.read_log(io.StringIO(content) if isinstance(content, str) else io.BytesIO(content), **options)


def align(text, model=MODEL, **options):
    return jm.align_log(read(text), model, **options)


def with_times(*times, title="Time"):
    return f"{title};x;u\n" + "".join(f"{time};{k}.5;0\n" for k, time in enumerate(times))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(form, tmp_path):
    (tmp_path / "log.csv").write_bytes(FORMS[form])
    frame = jm.read_log(tmp_path / "log.csv")
    assert list(frame.columns) == ["Time", "x", "u"]
    np.testing.assert_array_equal(frame.to_numpy(), VALUES)


@pytest.mark.parametrize(("name", "encoding"), [("Größe", "cp1252"), ("Температура в реакторе", "cp1251")])
def test_a_guessed_code_page_is_announced(name, encoding):
    raw = CLEAN.replace("x", name).encode(encoding)
    with pytest.warns(jm.LogWarning, match="line 1.*not UTF-8"):
        guessed = jm.read_log(io.BytesIO(raw))
    pd.testing.assert_frame_equal(guessed, jm.read_log(io.BytesIO(raw), encoding=encoding))
    assert guessed.columns[1] == name


def test_numbers_survive_to_the_last_digit():
    values = np.random.default_rng(0).normal(size=(200, 2)) * 10.0 ** np.arange(-100, 100)[:, None]
    np.testing.assert_array_equal(read("a,b\n" + "".join(f"{a!r},{b!r}\n" for a, b in values.tolist())), values)


def test_semicolons_in_notes_are_no_separator():
    assert read("t,x,note\n0,1,a;b\n1,2,c;d\n").to_numpy().tolist() == [[0, 1, "a;b"], [1, 2, "c;d"]]


def test_text_stays_text_and_options_settle_doubts():
    frame = read('t;x;note;batch\n0;1,234;"two\nlines";007\n1;-9999;;008\n', decimal=",", missing=[-9999], text="batch")
    np.testing.assert_array_equal(frame["x"], [1.234, np.nan])
    assert frame["note"][0] == "two\nlines" and pd.isna(frame["note"][1]) and list(frame["batch"]) == ["007", "008"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("Time,x,u\n", "no row of numbers follows line 1"),
        ("0,1,2\n1,2,3\n", "line 1.*header"),
        ("title\n\nt,x\n0,1\n\n1,about 2\n2,3\n", "line 6, column 'x': 'about 2' is not a number"),
        ("t,x\r\r\n0,1\r\r\n1,2x\r\r\n2,3\r\r\n", "line 3"),
        ("t;x\n0;1,234\n1;2,345\n", "line 2.*decimal mark or a thousands separator"),
        ("t;x\n0;1,5\n1;2.5\n2;3,5\n", "line 3.*decimal mark"),
        ("t,x\n0,1\n1,2,5\n2,3\n", "line 3.*3 cells.*semicolons"),
        ("t,x,u\n0,1,2\n1,2,3\n2,1\n3,4,5", "line 4.*cut off"),
        ('t,x,note\n0,1,"oops\n1,2,a\n2,3,b\n', "line 2.*quote"),
        (with_times("01/02/2024 23:59:59", "02/02/2024 00:00:00"), "line 3.*dayfirst"),
        (with_times("2024-03-01 10:00:00", "2024-13-01 10:00:01", "2024-03-01 10:00:02"), "line 3.*not a date"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_line(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    "times",
    [
        ("1700000000.0", "1700000001.02", "1700000002.98"),
        ("2024-03-31T01:59:59+01:00", "2024-03-31T03:00:00+02:00", "2024-03-31T03:00:02+02:00"),
        ("2024-03-01 23:59:59,000", "2024-03-02 00:00:00,010", "2024-03-02 00:00:02,000"),
        ("01.02.2024 23:59:59", "02.02.2024 00:00:00", "02.02.2024 00:00:02"),
        ("12/02/2024 23:59:59", "13/02/2024 00:00:00", "13/02/2024 00:00:02"),
        ("1/2/24 11:59:59 AM", "1/2/24 12:00:00 PM", "1/2/24 12:00:02 PM"),
        ("31 Jan 2024 23:59:59", "01 Feb 2024 00:00:00", "01 Feb 2024 00:00:02"),
        ("23:59:59", "00:00:00", "00:00:02"),
    ],
)
def test_every_kind_of_time_gives_the_same_samples(times):
    np.testing.assert_array_equal(align(with_times(*times)).y[:, 0], [0.5, 1.5, np.nan, 2.5])


def test_a_date_column_joins_a_time_column():
    log = align("Date,Time,x,u\n2024-03-01,12:00,1,0\n2024-03-03,12:00,2,0\n", lag(dt=24, units={"time": "h"}))
    np.testing.assert_array_equal(log.y[:, 0], [1, np.nan, 2])


def test_units_of_time_are_converted():
    minutes = lag(dt=0.5, units={"time": "min"})
    for log in (
        align(with_times(0, 30, 60, title="Time (s)"), minutes),
        align(with_times(0, 30_000, 60_000, title="time_ms"), minutes),
        align(with_times(0, 30, 60), minutes, time_unit="s"),
        align(with_times(0, 0.5, 1), minutes),
        align(with_times(1, 0.5, 0), minutes),
    ):
        np.testing.assert_allclose(log.t, [0, 0.5, 1])
        assert not np.isnan(log.y).any()


def test_names_match_but_for_case_spaces_and_units_or_by_a_map():
    expected = align(CLEAN).y
    np.testing.assert_array_equal(align(CLEAN.replace("Time,x,u", " TIME （sec）, X [°C] ,U")).y, expected)
    tagged = CLEAN.replace("Time,x", "clock,TI 101")
    for columns in ({"x": "ti101", "time": "clock"}, {"TI 101": "x", "clock": "time"}):
        np.testing.assert_array_equal(align(tagged, columns=columns).y, expected)


def test_fast_inputs_are_averaged_and_slow_sensors_leave_gaps():
    log = align("t,x,u\n0,1,0\n0.25,,4\n0.5,,8\n1.02,,1\n1.9,7,\n2.05,2,1\n5,3,9\n")
    np.testing.assert_array_equal(log.y[:, 0], [1, np.nan, 2, np.nan, np.nan, 3])
    np.testing.assert_allclose(log.u[:, 0], [0.25 * 4 + 0.5 * 8, 1, 1, 1, 1, 9])


def test_alignment_agrees_with_pandas_on_a_jittered_log_with_gaps():
    rng = np.random.default_rng(1)
    rows = np.union1d([0, 499], rng.choice(500, 400, replace=False))
    times = rows + rng.uniform(-0.3, 0.3, len(rows)) * (rows > 0)
    frame = pd.DataFrame({"x": rng.normal(size=len(rows)), "u": rng.normal(size=len(rows))}, index=times)
    expected = frame.reindex(np.arange(500.0), method="nearest", tolerance=0.5)
    log = jm.align_log(frame, MODEL)
    np.testing.assert_array_equal(log.y[:, 0], expected["x"])
    np.testing.assert_array_equal(log.u[:, 0], expected["u"].ffill())


@pytest.mark.parametrize(
    ("text", "model", "message"),
    [
        ("t,y,u\n0,1,2\n", MODEL, "no column for 'x'.*'t', 'y', 'u'"),
        ("t,X,X (K),X,u\n0,1,1,1,2\n", MODEL, "columns 2 .* and 4 .* could each be 'x'"),
        ("when,x,u\n0,1,2\n", MODEL, "no column called 'time'"),
        ("t,x,u\n0,1,2\n\n,1,2\n", MODEL, "line 4.*no 't'"),
        ("t,x,u\n0,1,open\n1,1,shut\n", MODEL, "line 2, column 'u': 'open'"),
        (with_times(0, 1, 2, 0, 1), MODEL, "line 5.*goes back"),
        (with_times(0, 1, 2, 3e12), MODEL, "line 5.*jumps"),
        (with_times(45352.5, 45352.500012), MODEL, "time_unit"),
        (with_times(0, 30, 60), lag(dt=0.5, units={"time": "min"}), "time_unit"),
        (with_times("00:01", "00:02"), MODEL, "line 2.*hh:mm or mm:ss"),
        (with_times("10:00:00", "10:00:30"), lag(dt=0.5), "model's unit of time"),
        (with_times(*["2024-03-01 10:00"] * 3, *["2024-03-01 10:01"] * 3), MODEL, "line 3.*without its seconds"),
    ],
)
def test_what_cannot_be_aligned_is_refused(text, model, message):
    with pytest.raises(ValueError, match=message):
        align(text, model)


def test_an_infinite_reading_is_missing_with_a_warning():
    with pytest.warns(jm.LogWarning, match="line 3.*infinite"):
        np.testing.assert_array_equal(align("t,x,u\n0,1,0\n1,inf,0\n").y[:, 0], [1, np.nan])


def test_memory_grows_linearly_with_the_file():
    def peak(rows):
        text = "t,x,u\n" + "".join(f"{k},{k % 97}.25,{k % 5}\n" for k in range(rows))
        tracemalloc.start()
        try:
            assert len(align(text)) == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    align(CLEAN)
    assert peak(60_000) < 3.3 * peak(20_000)
