"""Nonlinear MPC by successive linearization (Lee & Ricker 1994, §2.3 to §2.5)."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxmpc.models.base import AbstractModel, Estimate
from jaxmpc.models.signals import PerSignal
from jaxmpc.numerics.qp import QPSolverName
from jaxmpc.planners.base import DEFAULT_VIOLATION_PRICE, Plan, Request
from jaxmpc.planners.tracking.base import AbstractTrackingMPC
from jaxmpc.planners.tracking.prediction import Prediction, dynamic_matrix, free_response, predict_along
from jaxmpc.planners.tracking.refinement import refine
from jaxmpc.support.counts import whole_number
from jaxmpc.support.status import Status, flag_if


class SuccessiveLinearMPC(AbstractTrackingMPC):
    """Integrates the nonlinear model with the input held, adds the linearized effect of the moves, and minimizes

        Σ ‖output_weight (y − r)‖² + Σ ‖move_weight Δu‖² + Σ ‖input_weight (u − input_target)‖²

    over the horizon, with each signal divided by its scale. Without limits the solution is analytic (eq. 59).

    Args:
        horizon: p, the number of samples predicted.
        moves: m, the number of moves, or the lengths of blocks over which the input is held; p by default.
        input_target: The model's `u0` by default.
        u_min, u_max, du_max: Hard limits on the inputs and on the size of a move.
        y_min, y_max: Limits on predictions 1 to p. They are soft: met exactly when that is possible at a
            reasonable cost, and otherwise broken as little as possible.
        violation_price: The cost of each scaled unit of violation at each sample, as a multiple of the square of
            the heaviest output or move weight.
        hard_output_limits: Meet output limits at any cost, and report `Status.INFEASIBLE` when they cannot be met.
        qp_solver: "active_set", "qpax", or "auto" for the quicker, which is the first.
        relinearize: Linearize the dynamics and the outputs at every sample of the horizon (eq. 41), not only at the
            first (eqs. 44 and 50).
        exact_sensitivities: Differentiate through the integrator, in place of the matrix exponential of eq. 35.
        refinements: How many more times to linearize about the plan and solve again (§2.5), with a line search.
            The plan then tends to a local optimum of the nonlinear problem. Both options above default to True if
            there are refinements, and to False otherwise.
    """

    relinearize: bool = eqx.field(static=True, kw_only=True)
    exact_sensitivities: bool = eqx.field(static=True, kw_only=True)
    refinements: int = eqx.field(static=True, kw_only=True)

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
        u_min: PerSignal | None = None,
        u_max: PerSignal | None = None,
        du_max: PerSignal | None = None,
        y_min: PerSignal | None = None,
        y_max: PerSignal | None = None,
        violation_price: PerSignal = DEFAULT_VIOLATION_PRICE,
        hard_output_limits: bool = False,
        qp_solver: QPSolverName = "auto",
        relinearize: bool | None = None,
        exact_sensitivities: bool | None = None,
        refinements: int = 0,
    ) -> None:
        self.refinements = whole_number(refinements, "refinements", least=0)
        self.relinearize = bool(self.refinements if relinearize is None else relinearize)
        self.exact_sensitivities = bool(self.refinements if exact_sensitivities is None else exact_sensitivities)
        if self.refinements and not self.relinearize:
            raise ValueError("`refinements` linearize along the plan, so they cannot go with `relinearize=False`.")
        self._set_problem(model, horizon, moves, hard_output_limits, qp_solver)
        self._assign(
            output_weight=output_weight,
            move_weight=move_weight,
            input_weight=input_weight,
            input_target=input_target,
            u_min=u_min,
            u_max=u_max,
            du_max=du_max,
            y_min=y_min,
            y_max=y_max,
            violation_price=violation_price,
        )

    def plan(self, state: Int[Array, "rows"], estimate: Estimate, request: Request) -> tuple[Array, Plan]:
        if self.refinements:
            return refine(self, state, estimate, request, self.refinements, self.exact_sensitivities)
        prediction, accurate = self.predict(estimate, request)
        state, _, plan = self.optimize(state, self.cost(prediction, request), prediction, request.u)
        return state, plan._replace(status=plan.status | flag_if(~accurate, Status.STEP_TOO_LONG))

    def predict(self, estimate: Estimate, request: Request) -> tuple[Prediction, Bool[Array, ""]]:
        """Eq. 53, about the trajectory on which the last input is held."""
        model, x, d = self.model, estimate.x, request.d[0]
        if self.relinearize:
            held = jnp.tile(request.u, (self.horizon, 1))
            return predict_along(model, estimate, held, request.d, self.offsets, self.exact_sensitivities)
        a, b, linearized = model.linearize(x, request.u, d, self.exact_sensitivities)  # eqs. 34, 35
        states, integrated = free_response(model, estimate, request.u, request.d[:-1], a)
        h, h_d = jax.jacfwd(model.observe, (0, 1))(x, d)  # eqs. 47, 48
        free = model.observe(x, d) + (states - x) @ h.T + (request.d[1:] - d) @ h_d.T  # eq. 50
        if estimate.output_bias is not None:
            free += estimate.output_bias
        n = len(model.process.states)  # the moves do not reach the disturbance states
        forced = dynamic_matrix(a[:n, :n], b[:n], h[:, :n], self.offsets, self.horizon)
        return Prediction(free, forced), integrated & linearized
