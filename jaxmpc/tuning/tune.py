"""Find the settings that cost least over a population of plants."""

import dataclasses
import itertools
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmpc.compiler.batch import progress_bar
from jaxmpc.compiler.frozen import Frozen
from jaxmpc.loop import oversights
from jaxmpc.loop.controller import Controller
from jaxmpc.loop.run import Run
from jaxmpc.loop.scenario import Scenario, seed_of
from jaxmpc.loop.simulate import check_loop, overlooked
from jaxmpc.loop.wiring import wire
from jaxmpc.models import signals
from jaxmpc.models.base import AbstractModel
from jaxmpc.models.signals import PerSignal
from jaxmpc.studies.experiment import Experiment
from jaxmpc.support.counts import whole_number
from jaxmpc.support.pytrees import with_fields
from jaxmpc.tuning import search
from jaxmpc.tuning.blind import Explorer
from jaxmpc.tuning.cost import Aggregate, Criterion, Objective
from jaxmpc.tuning.result import Iterate, Tuning
from jaxmpc.tuning.space import Space, Tunables

_NOISE_RUNS = 64  # of a single plant
_MOST_VALIDATED = 2000


def tune(
    controller: Controller,
    plants: AbstractModel,
    scenario: Scenario | Sequence[Scenario],
    tunables: Tunables = ("process_cov", "move_weight"),
    *,
    objective: Callable[[Run], Any] | None = None,
    move_price: PerSignal = 0.01,
    aggregate: Aggregate = "mean",
    tail: float = 0.1,
    validation: float | AbstractModel = 0.25,
    optimizer: Any = None,
    steps: int = 100,
    batch_size: int | None = None,
    key: PRNGKeyArray | None = None,
    workers: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Tuning:
    """Tune by exact gradients through the closed loop, and judge the result on plants and noise held back.

    Args:
        plants: A population from `perturb`, or one plant, which is then run with many draws of noise.
        scenario: One or several; a plant's cost is the mean over them. Give them measurement noise.
        tunables: Names of settings, `Tunable` objects, or a dict from names to "scalar", "diagonal" or "full".
        objective: A JAX function from a `Run` to its cost. By default the mean over the samples of
            ‖w (y − r)‖² + move_price ‖Δu‖² on scaled signals, with w the starting output weights over their largest.
        move_price: One number, or one for each input. Without `scales`, it has to suit the signals' units.
        aggregate: Over the plants: the "mean"; "cvar", the mean of the worst `tail` of them; or "soft_worst",
            a log-mean-exp whose temperature is `tail` times a typical cost at the start.
        validation: The share of the plants to hold back, taken from the end, or a population of its own.
        optimizer: Any optax optimizer. By default L-BFGS on a growing share of the plants until it converges,
            or Adam if there is a `batch_size`. Neither needs a learning rate.
        steps: The most steps to take.
        batch_size: The plants in a minibatch; all of them by default.
        key: The source of the minibatches.
        workers, devices, progress: As in `monte_carlo`.
    """
    scenarios = list(scenario) if isinstance(scenario, Sequence) else [scenario]
    for each in scenarios or [scenario]:
        check_loop(controller, each)  # pyright: ignore[reportArgumentType]
    if aggregate not in ("mean", "cvar", "soft_worst"):
        raise ValueError(f"`aggregate` is {aggregate!r}; choose 'mean', 'cvar' or 'soft_worst'.")
    if not 0 < tail <= 1:
        raise ValueError(f"`tail` must be a share between 0 and 1, not {tail!r}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError("`optimizer` must be an optax optimizer, such as optax.adam(0.1).")
    steps = whole_number(steps, "steps")
    seen, unseen = _split(controller, plants, scenarios, validation)
    goal = _objective(controller, plants, objective, move_price, [*seen, *unseen])
    criterion = Criterion(Space(controller, tunables), goal, seen, aggregate, tail, workers, devices)

    random = np.random.default_rng(0 if key is None else np.asarray(seed_of(key)))
    order = random.permutation(len(criterion))
    sample = np.sort(order[: search.FIRST_BATCH])
    theta = search.find_footing(criterion, sample)
    criterion = criterion.calibrated(theta, sample)
    oversights.warn(_overlooked(seen))
    size = len(order) if batch_size is None else min(whole_number(batch_size, "batch_size"), len(order))
    if optimizer is None and batch_size is None:
        walk = Explorer(criterion, order, lambda start: search.grow_batches(criterion, start, order))
    else:
        chosen = optimizer or search.minibatch_optimizer(steps)
        walk = Explorer(criterion, order, lambda start: search.follow_optimizer(criterion, start, chosen, size, random))

    path, started, iterates = [], time.perf_counter(), walk.steps(theta)
    with progress_bar(steps, "tuning", progress) as bar:
        for theta, score, runs in itertools.islice(iterates, steps + 1):
            path.append(
                Iterate(
                    theta, score.cost, len(score.costs), int(score.failed.sum()), runs, time.perf_counter() - started
                )
            )
            bar.set_postfix(cost=f"{score.cost:.4g}", plants=len(score.costs), refresh=False)
            bar.update(len(path) > 1)

    judge = dataclasses.replace(criterion, experiments=unseen)
    scores = judge.score(np.zeros_like(theta)), judge.score(theta)
    tuning = Tuning(criterion, judge, tuple(path), *scores, walk.blind)
    if not tuning.improved or walk.blind:
        warnings.warn(tuning.verdict, stacklevel=2)
    return tuning


def _overlooked(experiments: list[Experiment]) -> list[str]:
    """Tuning keeps no runs, so one is made only if an input has no slope at the operating point."""
    suspect, messages = oversights.blind_at_rest(experiments[0].controller.planner), []
    for each in experiments:
        run = jax.tree.map(lambda leaf: leaf[0], each.batch(slice(0, 1)).run()[1]) if suspect else None
        messages += overlooked(each.controller, each.plants, each.scenario, run)
    return list(dict.fromkeys(messages))


def _objective(
    controller: Controller, plants: AbstractModel, function: Any, move_price: PerSignal, experiments: list[Experiment]
) -> Objective:
    if function is not None and not callable(function):
        raise TypeError("`objective` must be a function from a run to its cost, such as lambda run: run.y.var().")
    weight = np.zeros(len(plants.outputs), signals.float_dtype())
    weight[signals.positions(wire(controller, plants).outputs, plants.outputs, "plants")] = (
        controller.planner.tracking_weight
    )
    if function is None and not weight.any():
        raise ValueError("The controller tracks no output, so there is no default cost. Give an `objective`.")
    price = signals.weights(move_price, plants.inputs, "move_price")
    if function is not None:
        function = Frozen(function, *((experiment.blank_run(),) for experiment in experiments))
    return Objective(function, jnp.asarray(weight / (weight.max() or 1)), price)


def _split(
    controller: Controller, plants: AbstractModel, scenarios: list[Scenario], validation: Any
) -> tuple[list[Experiment], list[Experiment]]:
    """The experiments to tune on, and those to judge by. No two share any noise."""

    def experiments(plants: Any, count: int | None, stream: int) -> list[Experiment]:
        single = isinstance(plants, AbstractModel) and plants.process.population_size() is None
        reseeded = [_reseeded(each, stream + 2 * k) for k, each in enumerate(scenarios)]
        return [Experiment(controller, plants, each, _NOISE_RUNS if single else count) for each in reseeded]

    everything = experiments(plants, None, 0)
    size = plants.process.population_size()
    if isinstance(validation, AbstractModel):
        return everything, experiments(validation, None, 1)
    if not isinstance(validation, int | float) or not 0 < validation < 1:
        raise ValueError(f"`validation` must be a share between 0 and 1, or a population, not {validation!r}.")
    if size is None or size == 1:
        return everything, experiments(plants, None, 1)
    held = int(np.clip(round(validation * size), 1, min(size - 1, _MOST_VALIDATED)))
    return experiments(plants, size - held, 0), experiments(plants.process.member(slice(size - held, None)), None, 1)


def _reseeded(scenario: Scenario, stream: int) -> Scenario:
    """Stream 0 is the scenario's own noise, as `monte_carlo` draws it."""
    if stream == 0:
        return scenario
    words = np.random.SeedSequence([*np.asarray(scenario.seed).tolist(), stream]).generate_state(2)
    return with_fields(scenario, seed=jax.device_put(words))
