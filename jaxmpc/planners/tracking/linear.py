"""MPC on a constant linear model (Tatjewski 2014, §2 and §3)."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmpc.models import signals
from jaxmpc.models.base import AbstractModel, Estimate
from jaxmpc.models.settings import setting
from jaxmpc.models.signals import PerSignal
from jaxmpc.models.state_space import StateSpace, state_space
from jaxmpc.numerics.linalg import diagonal_matrix, symmetrize, whitener
from jaxmpc.numerics.qp import QPSolverName
from jaxmpc.planners.base import DEFAULT_VIOLATION_PRICE, Plan, Request
from jaxmpc.planners.tracking.base import AbstractTrackingMPC, Whitened
from jaxmpc.planners.tracking.free_response import FreeResponse, free_response
from jaxmpc.planners.tracking.prediction import Prediction, dynamic_matrix
from jaxmpc.planners.tracking.terminal import CostToGo, cost_to_go
from jaxmpc.support.pytrees import with_fields


class _Tail(NamedTuple):
    """The state at the end of the horizon, and what it costs from there on."""

    free: FreeResponse
    forced: Float[Array, "z n"]
    cost: CostToGo


class Condensed(NamedTuple):
    """All of the QP that is the same at every sample. The pulls give its gradient in the whitened variables."""

    space: StateSpace
    free: FreeResponse
    forced: Float[Array, "horizon y n"]  # M of eq. 16
    hessian: Float[Array, "n n"]
    whitened: Whitened
    output_pull: Float[Array, "n horizon*y"]
    input_pull: Float[Array, "n u"] | None
    tail: _Tail | None


class LinearMPC(AbstractTrackingMPC):
    """Predicts with constant matrices, so that all but the right-hand sides of its QP is computed before the loop.

    A nonlinear model is linearized at its operating point. The cost and the arguments are those of
    `SuccessiveLinearMPC`, and:

    Args:
        terminal_weight: Replaces `output_weight` on the last prediction. "riccati" instead adds the cost of all later
            samples under the best feedback without limits, with setpoints and disturbances held.
        terminal_cost: A matrix P. The last prediction's error e, in its own units, costs eᵀ P e.
    """

    terminal_weight: Float[Array, "y"] | None = setting("weight", "outputs")
    terminal_cost: Float[Array, "y y"] | None = setting("covariance", "outputs")
    riccati: bool = eqx.field(static=True, kw_only=True)
    condensed: Condensed | None = eqx.field(kw_only=True)  # held only by a prepared copy

    def __init__(
        self,
        model: AbstractModel,
        horizon: int,
        moves: int | Sequence[int] | None = None,
        *,
        output_weight: PerSignal = 1.0,
        move_weight: PerSignal = 0.1,
        input_weight: PerSignal | None = None,
        input_target: PerSignal | None = None,
        terminal_weight: PerSignal | Literal["riccati"] | None = None,
        terminal_cost: PerSignal | None = None,
        u_min: PerSignal | None = None,
        u_max: PerSignal | None = None,
        du_max: PerSignal | None = None,
        y_min: PerSignal | None = None,
        y_max: PerSignal | None = None,
        violation_price: PerSignal = DEFAULT_VIOLATION_PRICE,
        hard_output_limits: bool = False,
        qp_solver: QPSolverName = "auto",
    ) -> None:
        self._set_problem(model, horizon, moves, hard_output_limits, qp_solver)
        self.riccati, self.condensed = isinstance(terminal_weight, str), None
        if self.riccati and terminal_weight != "riccati":
            raise ValueError(f"`terminal_weight` is {terminal_weight!r}; give a weight for each output, or 'riccati'.")
        limits = {"u_min": u_min, "u_max": u_max, "du_max": du_max, "y_min": y_min, "y_max": y_max}
        self._assign(
            terminal_weight=None if self.riccati else terminal_weight,
            terminal_cost=terminal_cost,
            violation_price=violation_price,
            output_weight=output_weight,
            input_weight=input_weight,
            input_target=input_target,
            move_weight=move_weight,
            **limits,
        )

    def replace(self, **values: Any) -> Self:
        return with_fields(super().replace(**values), condensed=None)

    def prepare(self) -> Self:
        return self if self.condensed is not None else with_fields(self, condensed=self._condense())

    def plan(self, state: Int[Array, "rows"], estimate: Estimate, request: Request) -> tuple[Array, Plan]:
        fixed = self.condensed or self._condense()
        space, measured = fixed.space, self._measured()
        d = signals.pick(request.d - space.d0, measured)
        known = (estimate.x - space.x0, request.u - space.u0, d[:-1], estimate.state_bias)
        offset = space.y0 + d[1:] @ signals.pick(space.dd, measured).T
        offset = offset if estimate.output_bias is None else offset + estimate.output_bias
        free = fixed.free(*known) + offset  # eqs. 22, 31, 39

        gradient = fixed.output_pull @ (free - request.setpoint).ravel()
        target = space.u0 if self.input_target is None else self.input_target
        if fixed.input_pull is not None:
            gradient += fixed.input_pull @ (request.u - target)
        if fixed.tail is not None:
            tail, n = fixed.tail, len(self.model.process.states)
            end = tail.free(*known)[0]
            push = space.a[:, n:] @ end[n:] + signals.pick(space.bd, measured) @ d[-1] + space.drift
            push = push if estimate.state_bias is None else push + estimate.state_bias
            error = jnp.append(offset[-1] + space.c[:, n:] @ end[n:] - request.setpoint[-1], space.u0 - target)
            slope = tail.cost.curvature @ jnp.append(end[:n], known[1])
            gradient += tail.forced.T @ (slope + tail.cost.of_push @ push[:n] + tail.cost.of_error @ error)

        cost = (jnp.eye(len(gradient), dtype=gradient.dtype), gradient)
        state, _, plan = self.optimize(state, cost, Prediction(free, fixed.forced), request.u, fixed.whitened)
        return state, plan

    def _condense(self) -> Condensed:
        space, n = state_space(self.model), len(self.model.process.states)  # the moves reach only the process states
        forced = dynamic_matrix(space.a[:n, :n], space.b[:n], space.c[:, :n], self.offsets, self.horizon)
        weighted = self._weigh(forced).reshape(-1, forced.shape[-1])
        on_moves = jnp.tile((self.move_weight / self.model.u_scale) ** 2, len(self.offsets))
        hessian = forced.reshape(weighted.shape).T @ weighted + diagonal_matrix(on_moves)  # eq. 12
        input_pull = None
        if self.input_weight is not None:
            reach = self._accumulation()
            pulled = ((self.input_weight / self.model.u_scale) ** 2)[:, None] * reach
            hessian += reach.reshape(-1, len(hessian)).T @ pulled.reshape(-1, len(hessian))
            input_pull = jnp.sum(pulled, axis=0).T
        tail = self._tail(space, n) if self.riccati else None
        if tail is not None:
            hessian += tail.forced.T @ tail.cost.curvature @ tail.forced
        hessian = symmetrize(hessian)
        w = whitener(hessian, "stiffen")
        return Condensed(
            space,
            free_response(space, space.c, self._measured(), self.horizon),
            forced,
            hessian,
            Whitened(w.T, self._rows(forced) @ w.T),
            w @ weighted.T,
            None if input_pull is None else w @ input_pull,
            tail and tail._replace(forced=tail.forced @ w.T),
        )

    def _weigh(self, forced: Float[Array, "horizon y n"]) -> Float[Array, "horizon y n"]:
        """Ψ M."""
        weighted = ((self.output_weight / self.model.y_scale) ** 2)[:, None] * forced
        if self.terminal_weight is not None:
            last = ((self.terminal_weight / self.model.y_scale) ** 2)[:, None] * forced[-1]
        elif self.terminal_cost is not None:
            last = self.terminal_cost @ forced[-1]
        else:
            return weighted
        return jnp.concatenate([weighted[:-1], last[None]])

    def _tail(self, space: StateSpace, n: int) -> _Tail:
        a, b, eye = space.a[:n, :n], space.b[:n], jnp.eye(len(space.a), dtype=space.a.dtype)
        free = jax.tree.map(lambda rows: rows[-1:], free_response(space, eye, self._measured(), self.horizon))
        forced = dynamic_matrix(a, b, eye[:n, :n], self.offsets, self.horizon)[-1]
        y_scale, u_scale = self.model.y_scale, self.model.u_scale
        on_inputs = jnp.zeros_like(u_scale) if self.input_weight is None else self.input_weight / u_scale
        weights = (self.output_weight / y_scale, on_inputs, self.move_weight / u_scale)
        return _Tail(free, jnp.vstack([forced, self._accumulation()[-1]]), cost_to_go(a, b, space.c[:, :n], weights))

    def _measured(self) -> list[int]:
        return [self.model.disturbances.index(name) for name in self.model.measured_disturbances]

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.terminal_weight is not None and self.riccati:
            raise ValueError("This planner's `terminal_weight` is 'riccati'; build another to give it numbers.")
        if self.terminal_cost is not None and (self.riccati or self.terminal_weight is not None):
            raise ValueError("Give either `terminal_weight` or `terminal_cost`, not both.")
