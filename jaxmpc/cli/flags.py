"""Make the library's messages name a command's flags.

A message writes an argument in backticks, alone or with a literal: `time_unit`, `columns={'time': None}`.
"""

import argparse
import ast
import re
import shlex
from typing import Any

from jaxmpc.cli.options.reading import READING

_ARGUMENT = re.compile(r"`(\w+)(?:=([^`]+))?`(?! in \S.*\.py\b)")  # but not a name in the user's file


def flags_of(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> dict[str, str]:
    """From arguments to their flags. What a process file may have set, such as `steps`, counts only if it was given."""
    return {
        action.dest: next(flag for flag in action.option_strings if flag.startswith("--"))
        for action in reversed(parser._actions)  # so that --header wins over --no-header
        if action.option_strings and action.dest in arguments
        if "process" not in arguments or action.dest in READING or getattr(arguments, action.dest) != action.default
    }


def with_flags(message: str, flags: dict[str, str]) -> str:
    """`columns={'time': None}` becomes --columns time=, and so on."""

    def typed(match: re.Match[str]) -> str:
        if match[1] not in flags:
            return match[0]
        try:
            return _typed(flags[match[1]], ast.literal_eval(match[2] or "True"))
        except (ValueError, SyntaxError):
            return flags[match[1]]

    return _ARGUMENT.sub(typed, message)


def _typed(flag: str, value: Any) -> str:
    if isinstance(value, bool):
        return flag if value else f"--no-{flag[2:]}"
    if isinstance(value, dict):
        value = [f"{key}={'' if entry is None else entry}" for key, entry in value.items()]
    return shlex.join([flag, *map(str, value if isinstance(value, list | tuple) else [value])])
