import argparse

import pytest

from jaxmpc.cli.flags import flags_of, with_flags
from jaxmpc.cli.options import fit, tune
from jaxmpc.cli.options.reading import read_logs


def parse(command, *words):
    parser = command.add_parser(argparse.ArgumentParser().add_subparsers())
    arguments = parser.parse_args(words)
    return arguments, flags_of(parser, arguments)


@pytest.mark.parametrize(
    ("message", "typed"),
    [
        ("Give `time_unit`.", "Give --time-unit."),
        ("`columns={'time': None, 'T': 'TI 101'}`", "--columns time= 'T=TI 101'"),
        ("`dayfirst=True` or `dayfirst=False`", "--dayfirst or --no-dayfirst"),
        ("`decimal=','`, `missing=[...`", "--decimal ,, --missing"),
        ("Give the model `params` or `noise`.", "Give the model `params` or `noise`."),
    ],
)
def test_messages_name_flags(message, typed):
    assert with_flags(message, parse(fit, "p.py", "log.csv")[1]) == typed


def test_a_question_is_asked_and_answered_in_flags(tmp_path):
    (log := tmp_path / "log").write_text("0,1,2\n")
    arguments, flags = parse(fit, "p.py", str(log))
    with pytest.raises(ValueError) as error:
        read_logs(arguments.logs, arguments)
    assert "--names time y u, or give the line of their names as --header." in with_flags(str(error.value), flags)
    for words, first in ((["--names", "t", "y", "u"], "t"), (["--no-header"], "column 1")):
        assert read_logs([log], parse(fit, "p.py", str(log), *words)[0])[0].columns[0] == first


def test_what_the_process_file_may_have_set_keeps_its_name():
    assert with_flags("`tunables` has", parse(tune, "p.py")[1]) == "`tunables` has"
    flags = parse(tune, "p.py", "--tunables", "x", "-n", "9")[1]
    assert with_flags("`tunables`, `plants` in my p.py", flags) == "--tunables, `plants` in my p.py"


@pytest.mark.parametrize("separator", ["\\t", "\t", "tab"])
def test_a_tab_can_be_typed(separator, tmp_path):
    (tmp_path / "log").write_text("t\tx\n0\t1,5\n")
    arguments, _ = parse(fit, "p.py", str(tmp_path / "log"), "--separator", separator)
    assert read_logs(arguments.logs, arguments)[0]["x"][0] == 1.5
