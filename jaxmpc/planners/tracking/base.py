"""The quadratic program of setpoint tracking (Lee & Ricker 1994, eqs. 54–59), for any affine prediction."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmpc.models import signals
from jaxmpc.models.base import AbstractModel, require_single
from jaxmpc.models.settings import setting
from jaxmpc.numerics.linalg import diagonal_matrix, symmetrize
from jaxmpc.numerics.qp import QP, QPResult, QPSolution, QPSolverName, check_solver_name, solve_qp
from jaxmpc.planners.base import (
    DEFAULT_VIOLATION_PRICE,
    AbstractPlanner,
    Plan,
    Request,
    both_bounds,
    first_move_bounds,
    move_offsets,
)
from jaxmpc.planners.tracking.prediction import Prediction, accumulation
from jaxmpc.support.counts import whole_number
from jaxmpc.support.status import Status, flag_if


class Whitened(NamedTuple):
    """Variables z in which a constant Hessian is I, with moves = basis @ z, and the limits' rows on them."""

    basis: Float[Array, "n n"]
    rows: Float[Array, "rows n"]


class AbstractTrackingMPC(AbstractPlanner):
    """The state is the set of binding limits, which warm-starts the next QP."""

    offsets: tuple[int, ...] = eqx.field(static=True, kw_only=True)
    hard_output_limits: bool = eqx.field(static=True, kw_only=True)
    qp_solver: QPSolverName = eqx.field(static=True, kw_only=True)
    output_weight: Float[Array, "y"] = setting("weight", "outputs")
    move_weight: Float[Array, "u"] = setting("weight", "inputs")
    input_weight: Float[Array, "u"] | None = setting("weight", "inputs")
    input_target: Float[Array, "u"] | None = setting("value", "inputs")
    y_min: Float[Array, "y"] | None = setting("lower", "outputs")
    y_max: Float[Array, "y"] | None = setting("upper", "outputs")
    violation_price: Float[Array, "y"] = setting("weight", "outputs")

    def init(self) -> Int[Array, "rows"]:
        # Room for every kind of limit, so that a running controller can be given new ones.
        moves, outputs = len(self.offsets) * len(self.model.inputs), self.horizon * len(self.model.outputs)
        return jnp.zeros(2 * moves + outputs, jnp.int32)

    @property
    def limit_names(self) -> signals.Names:
        sides = [side for side in ("y_min", "y_max") if getattr(self, side) is not None]
        return tuple(f"{side}[{name}]" for side in sides for name in self.model.outputs)

    @property
    def tracking_weight(self) -> Float[Array, "y"]:
        return self.output_weight

    def cost(self, prediction: Prediction, request: Request) -> tuple[Float[Array, "n n"], Float[Array, "n"]]:
        """H and g of half of eq. 54, as a function of the moves."""
        model, moves = self.model, len(self.offsets)
        output_weight = self.output_weight / model.y_scale
        forced = (output_weight[:, None] * prediction.forced).reshape(-1, moves * len(model.inputs))
        error = (output_weight * (prediction.free - request.setpoint)).reshape(-1)
        hessian = forced.T @ forced + diagonal_matrix(jnp.tile((self.move_weight / model.u_scale) ** 2, moves))
        gradient = forced.T @ error
        if self.input_weight is not None:
            weight = jnp.tile((self.input_weight / model.u_scale) ** 2, moves)
            target = model.u0 if self.input_target is None else self.input_target
            reach = self._accumulation().reshape(-1, len(gradient))  # a move reaches only its own input
            hessian += weight * (reach.T @ reach)
            gradient += weight * reach.sum(axis=0) * jnp.tile(request.u - target, moves)
        return symmetrize(hessian), gradient

    def optimize(
        self,
        state: Int[Array, "rows"],
        cost: tuple[Array, Array],
        prediction: Prediction,
        last: Float[Array, "u"],
        whitened: Whitened | None = None,
    ) -> tuple[Int[Array, "rows"], Float[Array, "n"], Plan]:
        """Minimize `cost`, of the moves or of `whitened`'s variables. Returns the next state, moves and plan."""
        rows = self._rows(prediction.forced) if whitened is None else whitened.rows
        qp = QP(*cost, rows, *self._bounds(prediction.free, last))
        guess = state[: len(qp.rows)]
        if self.hard_output_limits and len(qp.price):
            solution = solve_qp(qp._replace(price=qp.price[:0]), guess, self.qp_solver)
            infeasible = solution.result == QPResult.INFEASIBLE.value
            # Hard limits that cannot be met are softened, which gives a sensible input and shows the culprit.
            hard: QPSolution = solution
            solution = jax.lax.cond(infeasible, lambda: solve_qp(qp, guess, self.qp_solver), lambda: hard)
        else:
            solution, infeasible = solve_qp(qp, guess, self.qp_solver), False
        status = flag_if(infeasible, Status.INFEASIBLE)
        status |= flag_if(solution.result != QPResult.SOLVED.value, Status.PLANNER_FAILED)
        moves = solution.z if whitened is None else whitened.basis @ solution.z
        outputs = prediction.free + prediction.forced @ moves
        inputs = last + self._accumulation() @ moves
        plan = Plan(inputs, outputs, self._violation(outputs), status, solution.iterations)
        return jnp.pad(solution.binding, (0, len(state) - len(guess))), moves, plan

    def _accumulation(self) -> Float[np.ndarray, "horizon u n"]:
        return accumulation(self.offsets, self.horizon, len(self.model.inputs))

    def _rows(self, forced: Float[Array, "horizon y n"]) -> Float[Array, "rows n"]:
        """What the limits bound: the inputs, the moves, and last the outputs."""
        n = forced.shape[-1]
        rows: list[Any] = [jnp.zeros((0, n), forced.dtype)]
        if self.u_min is not None or self.u_max is not None:
            rows.append(self._accumulation()[list(self.offsets)].reshape(n, n))
        if self.du_max is not None:
            rows.append(jnp.eye(n, dtype=forced.dtype))
        if self.y_min is not None or self.y_max is not None:
            rows.append(forced.reshape(-1, n))
        return jnp.concatenate(rows)

    def _bounds(self, free: Float[Array, "horizon y"], last: Float[Array, "u"]) -> tuple[Array, Array, Array]:
        """The lower and upper bounds of those rows, and the price of the output rows."""
        moves, none = len(self.offsets), jnp.zeros(0, last.dtype)
        groups, price = [(none, none)], none
        if self.u_min is not None or self.u_max is not None:  # eq. 56
            lower, upper = both_bounds(self.u_min, self.u_max, last)
            groups.append((jnp.tile(lower - last, moves), jnp.tile(upper - last, moves)))
        if self.du_max is not None:  # eq. 57
            lower, upper = first_move_bounds(self.limits, last)
            later = jnp.tile(self.du_max, moves - 1)
            groups.append((jnp.append(lower, -later), jnp.append(upper, later)))
        if self.y_min is not None or self.y_max is not None:  # eq. 58
            lower, upper = both_bounds(self.y_min, self.y_max, self.model.y_scale)
            groups.append(((lower - free).ravel(), (upper - free).ravel()))
            # Relative to the heaviest weight, so that scaling all the weights changes nothing.
            heaviest = jnp.max(jnp.concatenate([self.output_weight, self.move_weight]))
            unit = jnp.where(heaviest > 0, heaviest, 1) ** 2 / (2 * self.model.y_scale)
            price = jnp.tile(self.violation_price * unit, self.horizon)
        lower, upper = (jnp.concatenate(part) for part in zip(*groups, strict=True))
        return lower, upper, price

    def _violation(self, outputs: Float[Array, "horizon y"]) -> Float[Array, "limits"]:
        breaches = [jnp.zeros(0, outputs.dtype)]
        if self.y_min is not None:
            breaches.append(jnp.maximum(self.y_min - jnp.min(outputs, axis=0), 0))
        if self.y_max is not None:
            breaches.append(jnp.maximum(jnp.max(outputs, axis=0) - self.y_max, 0))
        return jnp.concatenate(breaches)

    def _set_problem(
        self,
        model: AbstractModel,
        horizon: int,
        moves: int | Sequence[int] | None,
        hard_output_limits: bool,
        qp_solver: QPSolverName,
    ) -> None:
        require_single(model, "model")
        self.model, self.horizon = model, whole_number(horizon, "horizon")
        self.offsets = move_offsets(moves, self.horizon)
        self.hard_output_limits, self.qp_solver = bool(hard_output_limits), check_solver_name(qp_solver)

    def _check_settings(self) -> None:
        super()._check_settings()
        signals.require_ordered(self.y_min, self.y_max, self.model.outputs, "y")
        if self.input_target is not None and self.input_weight is None:
            raise ValueError("`input_target` has no effect without an `input_weight`; give both.")
        for name in ("output_weight", "move_weight", "violation_price"):
            if getattr(self, name) is None:
                raise ValueError(f"`{name}` cannot be None; give a number.")

    def _resting_value(self, name: str) -> Any:
        return {"input_target": self.model.u0, "violation_price": DEFAULT_VIOLATION_PRICE}.get(name, 0.0)
