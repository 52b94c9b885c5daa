"""What a tuning costs on a population, and the gradient of that."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmpc.compiler.batch import Batch
from jaxmpc.loop.controller import Controller
from jaxmpc.loop.run import Run
from jaxmpc.loop.scenario import Noise, Scenario
from jaxmpc.loop.simulate import closed_loop
from jaxmpc.models.base import AbstractProcess
from jaxmpc.studies.experiment import Experiment
from jaxmpc.tuning.space import Space

Aggregate = Literal["mean", "cvar", "soft_worst"]

# In typical costs: where a run's cost starts to count by its logarithm, and how far that can go.
_KNEE, _LOG_RANGE = 100.0, 40.0


class Objective(eqx.Module):
    """The user's function of a run, or else tracking error plus a price on input movement.

    The weights are those of the controller before tuning: one that could lower them would have nothing to track.
    """

    function: Callable[[Run], Any] | None = eqx.field(static=True)
    weight: Float[Array, "y"]
    move_price: Float[Array, "*u"]

    def __call__(self, run: Run) -> Float[Array, ""]:
        if self.function is None:
            error, moves = self.weight * (run.y - run.setpoint) / run.y_scale, run.du / run.u_scale
            return (jnp.sum(error**2) + jnp.sum(self.move_price * moves**2)) / len(error)
        cost = jnp.asarray(self.function(run), run.y.dtype)
        if cost.shape:
            raise ValueError(f"`objective` returns shape {cost.shape}; it must return one number for a run.")
        return cost


class Score(NamedTuple):
    """`cost` is the aggregate of `costs`, which has one for each plant; a plant that `failed` counts heavily."""

    cost: float
    costs: Float[np.ndarray, "plants"]
    failed: Bool[np.ndarray, "plants"]
    gradient: Float[np.ndarray, "theta"]


@dataclasses.dataclass(frozen=True)
class Criterion:
    """The cost of θ on some plants, averaged over the scenarios. `centre` and `size` describe a typical run's cost."""

    space: Space
    objective: Objective
    experiments: Sequence[Experiment]
    aggregate: Aggregate
    tail: float
    workers: int | None = None
    devices: Any = None
    centre: float = 0.0
    size: float = 1.0

    def __len__(self) -> int:
        return self.experiments[0].size

    def calibrated(self, theta: np.ndarray, plants: np.ndarray) -> "Criterion":
        runs = [self._runs(experiment, theta, plants, True) for experiment in self.experiments]
        healthy = np.concatenate([cost[ok] for cost, ok, _ in runs])
        if not len(healthy):
            return self
        # The dearest scenario sets the size, so that none of its ordinary runs passes the knee.
        size = max(np.median(np.abs(cost[ok])) for cost, ok, _ in runs if ok.any()) or np.max(np.abs(healthy)) or 1
        return dataclasses.replace(self, centre=float(np.median(healthy)), size=float(size))

    def score(self, theta: np.ndarray, plants: np.ndarray | None = None, gradient: bool = True) -> Score:
        plants = np.arange(len(self)) if plants is None else plants
        costs, failed, slopes = np.zeros(len(plants)), np.zeros(len(plants), bool), np.zeros((len(plants), len(theta)))
        for experiment in self.experiments:
            cost, ok, slope = self._runs(experiment, theta, plants, gradient)
            cost, damping = self._tamed(cost, ok)
            costs += cost / len(self.experiments)
            slopes += damping[:, None] * np.where(ok[:, None], slope, 0) / len(self.experiments)
            failed |= ~ok
        total, shares = self._combine(costs)
        return Score(float(total), costs, failed, shares @ slopes)

    def _runs(self, experiment: Experiment, theta: np.ndarray, plants: np.ndarray, gradient: bool) -> tuple[Any, ...]:
        population, marks = experiment.population(plants)
        shared = (
            theta.astype(self.space.lower.dtype),
            self.space,
            self.objective,
            experiment.controller,
            experiment.scenario,
        )
        batch = Batch(
            _cost_and_gradient if gradient else _cost, (*shared, *population), (*[False] * len(shared), *marks)
        )
        cost, ok, slope = batch.run_on_all_cores(self.workers, self.devices)
        return cost.astype(float), ok & np.isfinite(cost) & np.all(np.isfinite(slope), axis=1), slope

    def _tamed(self, cost: np.ndarray, ok: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Costs that grow slowly past a knee, so that a failure can cost more than any run that all but diverged."""
        width = _KNEE * self.size
        knee = self.centre + width
        excess = np.where(ok, np.clip((cost - knee) / width, 0, np.expm1(_LOG_RANGE)), np.expm1(_LOG_RANGE))
        return np.where(excess > 0, knee + width * np.log1p(excess), cost), 1 / (1 + excess)

    def _combine(self, costs: np.ndarray) -> tuple[float, np.ndarray]:
        """The aggregate, and its derivative with respect to each plant's cost."""
        n = len(costs)
        if self.aggregate == "soft_worst":
            temperature = self.tail * self.size
            heat = np.exp((costs - costs.max()) / temperature)
            return costs.max() + temperature * np.log(heat.mean()), heat / heat.sum()
        counted = n if self.aggregate == "mean" else max(self.tail * n, 1)
        shares = np.empty(n)
        shares[np.argsort(-costs, kind="stable")] = np.clip(counted - np.arange(n), 0, 1) / counted
        return float(shares @ costs), shares


def _cost(
    theta: Array,
    space: Space,
    objective: Objective,
    controller: Controller,
    scenario: Scenario,
    plant: AbstractProcess,
    noise: Noise,
    number: Array,
) -> tuple[Array, Array, Array]:
    run = closed_loop(space.apply(controller, theta), plant, scenario, noise)
    return objective(run), jnp.all(run.status == 0), jnp.zeros_like(theta)


def _cost_and_gradient(theta: Array, *rest: Any) -> tuple[Array, Array, Array]:
    (cost, ok), gradient = jax.value_and_grad(lambda theta: _cost(theta, *rest)[:2], has_aux=True)(theta)
    return cost, ok, gradient
