"""Nonlinear MPC with any cost: on the model alone, or on a scenario tree (Subramanian, Lucia & Engell 2015, §3.1)."""

from collections.abc import Sequence
from typing import Any, Literal

from jaxmpc.models.base import AbstractModel
from jaxmpc.models.signals import PerSignal
from jaxmpc.planners.limits import Limits
from jaxmpc.planners.tree.base import MAX_NODES, AbstractTreeMPC
from jaxmpc.planners.tree.branches import read_branches
from jaxmpc.planners.tree.functions import Function


class MultiStageMPC(AbstractTreeMPC):
    """Plans for several futures at once, with an input of its own at each node of a scenario tree.

    For `robust_horizon` samples each node has a child for every branch; after that a scenario keeps its last branch.
    The cost is `NonlinearMPC`'s, weighted by probability, and the limits hold at every node but the root. The other
    arguments are those of `NonlinearMPC`.

    Args:
        branches: The model's `params` with a leading axis, a population from `perturb`, or the result of
            `make_branches`. A dict may leave out the parameters that do not vary.
        disturbance_branches: The disturbances in each branch, as a table or a dict by name. Their difference from
            the model's `d0` is added to what the controller knows of them.
        probabilities: Of the branches; equal by default. Limits hold in a branch however improbable it is.
        max_nodes: A larger tree is refused.
    """

    def __init__(
        self,
        model: AbstractModel,
        horizon: int,
        moves: int | Sequence[int] | None = None,
        *,
        robust_horizon: int = 1,
        branches: Any = None,
        disturbance_branches: PerSignal | None = None,
        probabilities: PerSignal | None = None,
        stage_cost: Function | None = None,
        terminal_cost: Function | None = None,
        output_weight: PerSignal | None = None,
        move_weight: PerSignal | None = None,
        input_weight: PerSignal | None = None,
        input_target: PerSignal | None = None,
        terminal_weight: PerSignal | Literal["riccati"] | None = None,
        u_min: PerSignal | None = None,
        u_max: PerSignal | None = None,
        du_min: PerSignal | None = None,
        du_max: PerSignal | None = None,
        x_min: PerSignal | None = None,
        x_max: PerSignal | None = None,
        y_min: PerSignal | None = None,
        y_max: PerSignal | None = None,
        constraints: Function | None = None,
        terminal_constraints: Function | None = None,
        equalities: Function | None = None,
        terminal_equalities: Function | None = None,
        violation_price: PerSignal | None = None,
        quadratic_price: PerSignal | None = None,
        hard_limits: bool | Sequence[str] = False,
        input_guess: PerSignal | None = None,
        state_guess: PerSignal | None = None,
        tolerance: float = 1e-8,
        max_iterations: int = 300,
        real_time: bool = False,
        max_nodes: int = MAX_NODES,
    ) -> None:
        self._set_functions(
            model, stage_cost, terminal_cost, constraints, terminal_constraints, equalities, terminal_equalities
        )
        self.branches, self.branch_count = read_branches(model, branches, disturbance_branches)
        self._set_tree(horizon, moves, robust_horizon, max_nodes)
        self._set_solver(hard_limits, tolerance, max_iterations, real_time)
        others = Limits(u_min, u_max, du_max, y_min, y_max, x_min, x_max, du_min)._asdict()  # pyright: ignore
        others |= {"input_weight": input_weight, "input_target": input_target}
        others |= {"violation_price": violation_price, "quadratic_price": quadratic_price}
        others |= {"input_guess": input_guess, "state_guess": state_guess}
        self._set_numbers(output_weight, move_weight, terminal_weight, probabilities, **others)


class NonlinearMPC(AbstractTreeMPC):
    """Minimizes, on the nonlinear model and with each signal divided by its scale,

        Σₖ₌₀ᵖ⁻¹ (stage_cost(xₖ, uₖ, dₖ, p) + ‖move_weight Δuₖ‖² + ‖input_weight (uₖ − input_target)‖²
            + ‖output_weight (yₖ₊₁ − rₖ₊₁)‖²) + terminal_cost(xₚ, dₚ, p).

    Any cost or constraint with one more argument, as in `stage_cost(x, u, d, p, setpoint)`, gets the setpoints there.
    Limits and guesses may have a row for each sample of the horizon; the last row is held.

    Args:
        moves: The number of moves, or the lengths of blocks over which the input is held; `horizon` by default.
        stage_cost, terminal_cost: Smooth JAX functions. On an augmented model x is the process state, and d and p
            include what is estimated of them.
        output_weight, move_weight: Zero by default, or 1 and 0.1 if there is no cost function.
        input_target: The model's `u0` by default.
        terminal_weight: Replaces `output_weight` on the last prediction. "riccati" instead adds what the weights cost
            at all later samples without limits, on the model's slopes at its operating point.
        u_min, u_max, du_min, du_max: Hard limits on the inputs and on their moves. `du_min` is −`du_max` by default.
        x_min, x_max, y_min, y_max: Limits on predictions 1 to p.
        constraints, terminal_constraints: `constraints(x, u, d, p)` and `terminal_constraints(x, d, p)` give values
            that must not be positive. One that involves u holds at samples 0 to p − 1, and one that does not at 1 to p.
        equalities, terminal_equalities: The same for values that must be zero. They count as "constraints" below.
        violation_price: The cost of each scaled unit by which a limit is broken at a sample, by the signal's name or
            "constraints". By default it follows the size of the cost, so that limits are met whenever they can be.
        quadratic_price: The cost of that amount's square. A signal that has one has no `violation_price` by default.
        hard_limits: True, or some of those names: meet these limits before the others, and report
            `Status.INFEASIBLE` when they cannot be met.
        input_guess, state_guess: Where the solver starts when it has no earlier plan: inputs 0 to p − 1 and states 1
            to p. Inputs that are left out are held, and states are simulated.
        tolerance, max_iterations: Of the interior-point solver.
        real_time: Stopping at `max_iterations` is intended, and does not raise `Status.NOT_CONVERGED`.
    """

    def __init__(
        self,
        model: AbstractModel,
        horizon: int,
        moves: int | Sequence[int] | None = None,
        *,
        stage_cost: Function | None = None,
        terminal_cost: Function | None = None,
        constraints: Function | None = None,
        terminal_constraints: Function | None = None,
        equalities: Function | None = None,
        terminal_equalities: Function | None = None,
        output_weight: PerSignal | None = None,
        move_weight: PerSignal | None = None,
        input_weight: PerSignal | None = None,
        input_target: PerSignal | None = None,
        terminal_weight: PerSignal | Literal["riccati"] | None = None,
        violation_price: PerSignal | None = None,
        quadratic_price: PerSignal | None = None,
        x_min: PerSignal | None = None,
        x_max: PerSignal | None = None,
        y_min: PerSignal | None = None,
        y_max: PerSignal | None = None,
        u_min: PerSignal | None = None,
        u_max: PerSignal | None = None,
        du_min: PerSignal | None = None,
        du_max: PerSignal | None = None,
        hard_limits: bool | Sequence[str] = False,
        input_guess: PerSignal | None = None,
        state_guess: PerSignal | None = None,
        tolerance: float = 1e-8,
        max_iterations: int = 300,
        real_time: bool = False,
    ) -> None:
        self._set_functions(
            model, stage_cost, terminal_cost, constraints, terminal_constraints, equalities, terminal_equalities
        )
        self.branches, self.branch_count = read_branches(model, None, None)
        self._set_tree(horizon, moves, 1, MAX_NODES)
        self._set_solver(hard_limits, tolerance, max_iterations, real_time)
        others = Limits(u_min, u_max, du_max, y_min, y_max, x_min, x_max, du_min)._asdict()  # pyright: ignore
        others |= {"input_weight": input_weight, "input_target": input_target}
        others |= {"violation_price": violation_price, "quadratic_price": quadratic_price}
        others |= {"input_guess": input_guess, "state_guess": state_guess}
        self._set_numbers(output_weight, move_weight, terminal_weight, None, **others)
