"""Scenarios rewritten to one structure, so that one compiled kernel runs them all."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmpc.loop.scenario import Scenario
from jaxmpc.loop.wiring import wire
from jaxmpc.models import signals
from jaxmpc.studies.experiment import Experiment
from jaxmpc.support.pytrees import with_fields


def alike(experiments: Sequence[Experiment]) -> list[Experiment]:
    """The same runs. What scenarios of one length give in different forms is spelt out for every signal."""
    rewritten = []
    for experiment in experiments:
        scenario, changes = experiment.scenario, {}
        peers = [each for each in experiments if _program(each.scenario) == _program(scenario)]
        for field, table in _tables(experiment).items():
            if len({_form(getattr(peer.scenario, field)) for peer in peers}) > 1:
                rows = max(len(_tables(peer)[field]) for peer in peers)
                changes[field] = table[0] if field == "x0" else np.broadcast_to(table, (rows, table.shape[1]))
        rewritten.append(with_fields(experiment, scenario=with_fields(scenario, **changes)))
    return rewritten


def _program(scenario: Scenario) -> tuple[Any, ...]:
    """What cannot be rewritten."""
    return scenario.steps, scenario.preview, scenario.divergence_limit is None


def _form(value: Any) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(value)
    return structure, *map(np.shape, leaves)


def _tables(experiment: Experiment) -> dict[str, np.ndarray]:
    """Each field with a column for every signal, and with one row if it is constant."""
    scenario, plant, model = experiment.scenario, experiment.plants, experiment.controller.model
    wiring, given = wire(experiment.controller, plant), scenario.setpoint
    in_plant_names = isinstance(given, dict) and set(given) <= set(wiring.outputs)
    fields = {
        "setpoint": (wiring.outputs if in_plant_names else model.outputs, model.y0),
        "disturbance": (plant.disturbances, plant.d0),
        "input_disturbance": (plant.inputs, 0.0),
        "output_disturbance": (plant.outputs, 0.0),
        "measurement_noise": (wiring.measured, 0.0),
        "process_noise": (plant.states, 0.0),
    }
    tables = {
        field: signals.per_sample(getattr(scenario, field), names, field, missing, None)
        for field, (names, missing) in fields.items()
    }
    return tables | {"x0": np.asarray(signals.per_signal(scenario.x0, plant.states, "x0", plant.x0))[None]}
