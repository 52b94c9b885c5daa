"""A program written against a release keeps working."""

import dataclasses
import functools
import importlib
import inspect
import json
from pathlib import Path

import pytest
from released import interface

import jaxmpc as jm

RELEASED = json.loads((Path(__file__).parent / "files" / "32123cb" / "interface.json").read_text())
# The file lists a member if the docs had its name anywhere. They showed these of other objects only.
NEVER_SHOWN = {"LinearMPC.cost", "SuccessiveLinearMPC.cost"}
# (function, argument) whose default gave wrong results and was corrected.
CORRECTED_DEFAULTS = {("LinearMPC", "violation_price"), ("SuccessiveLinearMPC", "violation_price")}
# And those that became None, which means what they did for every released controller.
CORRECTED_DEFAULTS |= {("tune", "tunables")}


def test_every_name_is_still_public():
    assert set(RELEASED["names"]) <= set(jm.__all__) <= set(dir(jm))
    assert {name: jm.Status[name].value for name in RELEASED["status"]} == RELEASED["status"]


@pytest.mark.parametrize("name", [name for name in RELEASED["signatures"] if name not in NEVER_SHOWN])
def test_every_released_call_still_binds(name):
    thing = functools.reduce(getattr, name.split("."), jm)
    before, now = (
        RELEASED["signatures"][name],
        interface.parameters(thing.__init__ if inspect.isclass(thing) else thing),
    )
    positional = [[p[0] for p in side if p[1].startswith("POSITIONAL")] for side in (before, now)]
    assert positional[1][: len(positional[0])] == positional[0]
    defaults = {argument: default for argument, kind, default in now if not kind.startswith("VAR")}
    for argument, kind, default in before:
        if kind.startswith("VAR"):
            assert kind in [p[1] for p in now]
        else:
            found = defaults.pop(argument)
            assert default in (None, found) or (found and (name, argument) in CORRECTED_DEFAULTS), argument
    assert None not in defaults.values(), "a new argument needs a default"


@pytest.mark.parametrize("name", RELEASED["attributes"])
def test_documented_attributes_remain(name):
    kind = getattr(jm, name)
    fields = {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    assert {a for a in RELEASED["attributes"][name] if f"{name}.{a}" not in NEVER_SHOWN} <= fields | set(dir(kind))


@pytest.mark.parametrize("name", RELEASED["examples"])
def test_examples_keep_their_names(name):
    assert set(RELEASED["examples"][name]) <= set(dir(importlib.import_module(f"jaxmpc.examples.{name}")))


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_commands_keep_their_flags(command):
    assert set(RELEASED["flags"][command]) <= set(interface.flags(command))
