"""MPC on a constant linear model (Tatjewski 2014, §2 and §3)."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxmpc.models import signals
from jaxmpc.models.base import AbstractModel, Estimate
from jaxmpc.models.settings import setting
from jaxmpc.models.signals import PerSignal
from jaxmpc.models.state_space import StateSpace, state_space
from jaxmpc.numerics.linalg import cholesky, condition, diagonal, symmetrize, whitener
from jaxmpc.numerics.qp import QPSolverName
from jaxmpc.planners.base import Plan, Request
from jaxmpc.planners.tracking.base import AbstractTrackingMPC
from jaxmpc.planners.tracking.prediction import Dynamics, Feedback, Prediction, Response, forced_response, free_response
from jaxmpc.planners.tracking.prestabilize import SHORT_HORIZON, prestabilize, runs_away
from jaxmpc.planners.tracking.terminal import CostToGo, cost_to_go
from jaxmpc.support.pytrees import with_fields


class _Known(NamedTuple):
    """What the free response is linear in, as deviations from the operating point."""

    x: Float[Array, "x"]
    u: Float[Array, "u"]
    d: Float[Array, "horizon+1 measured"]
    push: Float[Array, "x"]  # added to every state update


class Condensed(NamedTuple):
    """All of the QP that is the same at every sample."""

    space: StateSpace
    feedback: Feedback | None
    free: Response  # of each element of `_Known` (eqs. 15–18), with only the last state, and that one whole
    forced: Response  # M of eq. 16, in variables whose Hessian is I
    hessian: Float[Array, "n n"]  # before it was made I
    condition: Float[Array, ""]
    unstable: Bool[Array, ""]
    tail: CostToGo | None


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
        du_min: PerSignal | None = None,
        du_max: PerSignal | None = None,
        y_min: PerSignal | None = None,
        y_max: PerSignal | None = None,
        violation_price: PerSignal | None = None,
        hard_output_limits: bool = False,
        qp_solver: QPSolverName = "auto",
    ) -> None:
        self._set_problem(model, horizon, moves, hard_output_limits, qp_solver)
        self.riccati, self.condensed = isinstance(terminal_weight, str), None
        if self.riccati and terminal_weight != "riccati":
            raise ValueError(f"`terminal_weight` is {terminal_weight!r}; give a weight for each output, or 'riccati'.")
        limits = {"u_min": u_min, "u_max": u_max, "du_min": du_min, "du_max": du_max, "y_min": y_min, "y_max": y_max}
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

    @property
    def tracking_weight(self) -> Float[Array, "y"]:
        last = self.terminal_weight
        if self.terminal_cost is not None:
            last = jnp.sqrt(jax.lax.stop_gradient(diagonal(self.terminal_cost))) * self.model.y_scale
        return self.output_weight if last is None else jnp.where(self.output_weight > 0, self.output_weight, last)

    def replace(self, **values: Any) -> Self:
        return with_fields(super().replace(**values), condensed=None)

    def prepare(self) -> Self:
        return self if self.condensed is not None else with_fields(self, condensed=self._precompute())

    def plan(self, state: Int[Array, "rows"], estimate: Estimate, request: Request) -> tuple[Array, Plan]:
        fixed = self.condensed or self._precompute()
        space, measured, n = fixed.space, self._measured(), len(self.model.process.states)
        push = space.drift if estimate.state_bias is None else space.drift + estimate.state_bias
        known = _Known(estimate.x - space.x0, request.u - space.u0, signals.pick(request.d - space.d0, measured), push)
        offset = space.y0 if estimate.output_bias is None else space.y0 + estimate.output_bias
        request = self._aimed(request, offset + space.c @ known.x + (request.d[1:] - space.d0) @ space.dd.T)
        flat = ravel_pytree(known)[0]
        free = Response(*(matrix @ flat for matrix in fixed.free))
        if fixed.feedback is None:
            free = free._replace(inputs=jnp.zeros_like(free.inputs), moves=jnp.zeros_like(free.moves))
        end = free.states[0]
        free = free._replace(states=free.states[:, :n], outputs=free.outputs + offset)  # eqs. 22, 31, 39

        prediction = Prediction(free, fixed.forced, fixed.feedback, fixed.feedback is not None)
        gradient = self._gradient(prediction, request)
        if fixed.tail is not None:
            push += space.a[:, n:] @ end[n:] + signals.pick(space.bd, measured) @ known.d[-1]
            offset += space.c[:, n:] @ end[n:] + signals.pick(space.dd, measured) @ known.d[-1]
            error = jnp.append(offset - request.setpoint[-1], space.u0 - self._input_target)
            slope = fixed.tail.curvature @ jnp.append(end[:n], known.u + free.inputs[-1])
            gradient += _end(fixed.forced).T @ (slope + fixed.tail.of_push @ push[:n] + fixed.tail.of_error @ error)
        best = self._optimize(state, prediction, request, fixed.unstable, (gradient, fixed.condition))
        return best.binding, best.plan

    def _precompute(self) -> Condensed:
        space, n = state_space(self.model), len(self.model.process.states)  # the moves reach only the process states
        dynamics, weights = Dynamics(space.a[:n, :n], space.b[:n], space.c[:, :n]), self._weights
        on_inputs = jnp.zeros_like(weights.moves) if weights.inputs is None else weights.inputs
        tail = cost_to_go(*dynamics, (weights.outputs, on_inputs, weights.moves)) if self.riccati else None
        feedback = None
        if self.horizon > SHORT_HORIZON:
            feedback = prestabilize(dynamics, weights, self.offsets, self.horizon, self._terminal_root(dynamics, tail))
        forced = forced_response(dynamics, feedback, self.offsets, self.horizon)
        hessian = self._hessian(forced, feedback is not None)  # eq. 12
        if tail is not None:
            hessian = symmetrize(hessian + _end(forced).T @ tail.curvature @ _end(forced))
        w = whitener(hessian, "stiffen")
        forced = Response(*(part @ w.T for part in forced._replace(states=forced.states[-1:])))
        free, unstable = self._free_response(space, dynamics, feedback), runs_away(dynamics.a, self.horizon)
        return Condensed(space, feedback, free, forced, hessian, condition(hessian, w), unstable, tail)

    def _free_response(self, space: StateSpace, dynamics: Dynamics, feedback: Feedback | None) -> Response:
        measured, n = self._measured(), len(dynamics.a)
        bd, dd = signals.pick(space.bd, measured), signals.pick(space.dd, measured)

        def respond(known: _Known) -> Response:
            def stay(x: Array, d: Array) -> tuple[Array, tuple[Array, Array]]:
                """The process is kept where it is, so that δx starts from zero. The disturbance states move on."""
                reached = space.a @ x + space.b @ known.u + bd @ d + known.push
                x = jnp.concatenate([x[:n], reached[n:]])
                return x, (x, (reached - x)[:n])

            states, gaps = jax.lax.scan(stay, known.x, known.d[:-1])[1]
            free = free_response(dynamics, feedback, self.offsets, gaps, states @ space.c.T + known.d[1:] @ dd.T)
            return free._replace(states=states[-1:] + jnp.pad(free.states[-1], (0, len(known.x) - n)))

        d = jnp.zeros((self.horizon + 1, len(measured)), space.a.dtype)
        flat, unflatten = ravel_pytree(_Known(space.x0, space.u0, d, space.x0))
        return jax.vmap(lambda unit: respond(unflatten(unit)), out_axes=-1)(jnp.eye(len(flat), dtype=flat.dtype))

    def _weigh(self, outputs: Float[Array, "horizon y n"]) -> Float[Array, "horizon y n"]:
        weighted = super()._weigh(outputs)
        if self.terminal_weight is not None:
            last = ((self.terminal_weight / self.model.y_scale) ** 2)[:, None] * outputs[-1]
        elif self.terminal_cost is not None:
            last = self.terminal_cost @ outputs[-1]
        else:
            return weighted
        return jnp.concatenate([weighted[:-1], last[None]])

    def _terminal_root(self, dynamics: Dynamics, tail: CostToGo | None) -> Float[Array, "z z"] | None:
        """For `prestabilize`."""
        if tail is None and self.terminal_weight is None and self.terminal_cost is None:
            return None
        c = jnp.pad(dynamics.c, ((0, 0), (0, len(self.model.inputs))))
        return cholesky(jax.lax.stop_gradient(c.T @ self._weigh(c[None])[0] if tail is None else tail.curvature)).T

    def _measured(self) -> list[int]:
        return [self.model.disturbances.index(name) for name in self.model.measured_disturbances]

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.terminal_weight is not None and self.riccati:
            raise ValueError("This planner's `terminal_weight` is 'riccati'; build another to give it numbers.")
        if self.terminal_cost is not None and (self.riccati or self.terminal_weight is not None):
            raise ValueError("Give either `terminal_weight` or `terminal_cost`, not both.")


def _end(forced: Response) -> Float[Array, "z n"]:
    """The effect on the last state and input, which the Riccati terminal weight prices."""
    return jnp.vstack([forced.states[-1], forced.inputs[-1]])
