"""Which settings and which plant parameters move each metric most."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxmpc.compiler.batch import Batch
from jaxmpc.loop.controller import Controller
from jaxmpc.loop.scenario import Noise, Scenario
from jaxmpc.loop.simulate import closed_loop
from jaxmpc.models.base import AbstractModel, AbstractProcess
from jaxmpc.models.parameters import Element, choose_elements, element_names, read_elements, shift_elements
from jaxmpc.studies.metrics import Metric, column_names, measure
from jaxmpc.studies.monte_carlo import monte_carlo
from jaxmpc.tuning.space import Space, Tunables

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False)
class Sensitivity:
    """Elasticities: the per cent by which a metric's mean changes when a number grows by 1 %.

    `table` has a column for each metric, and rows under "tunable" and "plant". Failed runs are left out, and counted.
    """

    table: "pd.DataFrame"
    runs: int
    failed: int

    def strongest(self) -> "pd.DataFrame":
        """For each metric, the tunable and the plant parameter with the largest elasticity."""
        import pandas as pd

        found = {}
        for group in self.table.index.unique(0):
            rows = self.table.loc[group]
            found[group] = rows.abs().idxmax()
            found[f"{group} elasticity"] = {metric: rows.at[name, metric] for metric, name in found[group].items()}
        return pd.DataFrame(found)

    def __repr__(self) -> str:
        table = self.strongest().to_string(float_format="{:+.3g}".format)
        return (
            f"Per cent of each metric for 1 % of a number, over {self.runs - self.failed} of {self.runs} runs\n{table}"
        )


def sensitivity(
    controller: Controller,
    plants: AbstractModel,
    scenario: Scenario,
    tunables: Tunables | None = None,
    *,
    params: Sequence[str] | None = None,
    metrics: Mapping[str, Metric] | None = None,
    n: int = 64,
) -> Sensitivity:
    """Exact elasticities of a study's metrics, on one plant or on the first `n` of a population.

    By default for every weight and covariance that is not zero, and every plant parameter that is not. Settling time
    moves in whole samples and has no derivative; metrics whose mean is zero have no elasticity.
    """
    import pandas as pd

    size = plants.process.population_size() if isinstance(plants, AbstractModel) else None
    study = monte_carlo(controller, plants, scenario, n=min(n, size or 1), metrics=metrics)
    experiment, ok = study.experiment, np.flatnonzero(study.ok)
    if not len(ok):
        raise ValueError(f"There are no derivatives, as {study.report()}")
    if tunables is None:
        settings = controller.settings().items()
        tunables = [
            k for k, s in settings if s.kind in ("weight", "covariance") and s.value is not None and np.any(s.value)
        ]
    space, example = Space(controller, tunables), experiment.plants.member(0).params
    elements = choose_elements(example, params, "params")
    if params is None:
        elements = tuple(e for e in elements if np.ravel(jax.tree.leaves(example)[e.leaf])[e.offset] != 0)

    # One forward derivative a run, so that every direction shares one small program.
    directions = np.eye(len(space.labels) + len(elements), dtype=space.lower.dtype)
    values = space.coordinates({name: setting.value for name, setting in controller.settings().items()})
    is_limit = np.repeat([not block.positive for block in space.blocks], [len(block.labels) for block in space.blocks])
    directions[:, : len(values)] *= np.where(is_limit, 4 * np.sign(values), 1)  # a limit's θ is a quarter of its size
    population, marks = experiment.population(np.tile(ok, len(directions)))
    arguments = (
        _Question(space, controller, scenario, elements, experiment.metrics),
        np.repeat(directions, len(ok), axis=0),
    )
    slopes = Batch(_slopes, (*arguments, *population), (False, True, *marks)).run_on_all_cores()

    means = {name: column[ok].mean() for name, column in study.columns(relevant=True).items()}
    table = {}
    for metric, slope in slopes.items():
        mean_slopes = slope.reshape(len(directions), len(ok), -1).mean(axis=1).T
        table |= dict(zip(column_names(metric, slope.shape[1:], study.labels), mean_slopes, strict=True))
    rows = [*(("tunable", label) for label in space.labels), *(("plant", name) for name in element_names(elements))]
    elasticities = {
        name: table[name] / abs(mean) for name, mean in means.items() if name in table and mean and table[name].any()
    }
    return Sensitivity(pd.DataFrame(elasticities, pd.MultiIndex.from_tuples(rows)), len(study), len(study) - len(ok))


class _Question(eqx.Module):
    space: Space
    controller: Controller
    scenario: Scenario
    elements: tuple[Element, ...] = eqx.field(static=True)
    metrics: tuple[tuple[str, Metric], ...] = eqx.field(static=True)


def _slopes(
    question: _Question, direction: Array, plant: AbstractProcess, noise: Noise, number: Array
) -> dict[str, Any]:
    space, elements = question.space, question.elements

    def metrics(change: Array) -> dict[str, Array]:
        shift = change[len(space.labels) :] * read_elements(plant.params, elements)
        moved = plant.with_params(shift_elements(plant.params, elements, shift))
        run = closed_loop(
            space.apply(question.controller, change[: len(space.labels)]), moved, question.scenario, noise
        )
        return {name: value for name, value in measure(run, question.metrics).items() if eqx.is_inexact_array(value)}

    return jax.jvp(metrics, (0 * direction,), (direction,))[1]
