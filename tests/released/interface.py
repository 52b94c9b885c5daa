"""Describe functions, classes and commands as plain data, so that two releases can be compared."""

import contextlib
import inspect
import io
import re

from jaxmpc.cli.main import main


def parameters(function):
    """[name, kind, default] for each, where the default is a repr, or None for a required one."""
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found if p.name != "self"]


def flags(command):
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", printed.getvalue())))
