"""Findings on the planner's problem: its conditioning and its scaling."""

import numpy as np

from jaxmpc.compiler.programs import compiled
from jaxmpc.design_review.result import Finding
from jaxmpc.models.signals import Names, listing
from jaxmpc.planners.base import AbstractPlanner, Limits
from jaxmpc.planners.tracking.linear import Condensed, LinearMPC
from jaxmpc.planners.tracking.successive_linear import SuccessiveLinearMPC
from jaxmpc.planners.tree.base import AbstractTreeMPC

_MISMATCH = 1e3  # between sizes that good scales would make alike


def linear_twin(planner: AbstractPlanner) -> LinearMPC | str:
    """The planner without limits that acts the same at the operating point, or why there is none."""
    if isinstance(planner, LinearMPC):
        return planner.replace(**{name: None for name in Limits._fields if name in planner.settings()})
    if isinstance(planner, AbstractTreeMPC):
        if planner.stage_cost is not None or planner.terminal_cost is not None:
            return "the planner has a cost function of your own, which decides where the loop comes to rest"
        if planner.branch_count * planner.samples > 1:
            return "the planner hedges over a scenario tree, which has no single linearization"
    elif not isinstance(planner, SuccessiveLinearMPC):
        return f"the review does not know the planner {type(planner).__name__}"
    weights = {name: getattr(planner, name, None) for name in ("move_weight", "input_weight", "input_target")}
    blocks = np.diff([*planner.offsets, planner.horizon]).tolist()
    return LinearMPC(planner.model, planner.horizon, blocks, output_weight=planner.tracking_weight, **weights)  # pyright: ignore


@compiled
def condensed(planner: LinearMPC) -> Condensed:
    return planner.prepare().condensed  # pyright: ignore[reportReturnType]


def conditioning(planner: LinearMPC, problem: Condensed) -> tuple[float | None, list[Finding]]:
    scale = np.tile(np.asarray(planner.model.u_scale, float), len(planner.offsets))
    hessian, eps = np.asarray(problem.hessian) * np.outer(scale, scale), np.finfo(problem.hessian.dtype).eps
    if not np.all(np.isfinite(hessian)):
        text = "The QP is not finite: the predictions overflow, or the inputs cannot stabilize the model."
        return None, [Finding("conditioning", "problem", text, "Shorten `horizon`, or drop terminal_weight='riccati'.")]
    least, *_, most = (*np.linalg.eigvalsh(hessian), np.linalg.norm(hessian, 2))
    number = float(most / least) if least > len(hessian) * eps * most else np.inf
    remedy = "Raise `move_weight`, make fewer `moves`, shorten the `horizon` of an unstable model, or set `scales`."
    if number == np.inf:
        text = "The QP's Hessian is singular: some moves cost nothing, so the plan is not unique."
        return number, [Finding("conditioning", "problem", text, remedy)]
    text = f"The QP's Hessian has a condition number of {number:.3g}"
    if number > eps**-0.65:
        return number, [Finding("conditioning", "warning", f"{text}, so the plan is sensitive to rounding.", remedy)]
    return number, [Finding("conditioning", "ok", f"{text}.")]


def scaling(planner: AbstractPlanner, problem: Condensed, tracked: Names) -> list[Finding]:
    """From the step responses over the horizon, with every signal divided by its scale."""
    model, findings = planner.model, []
    u_scale, rows = np.asarray(model.u_scale), [model.outputs.index(name) for name in tracked]
    steps = np.asarray(problem.forced)[:, rows, : len(u_scale)]
    gains = np.max(np.abs(steps), axis=0) * u_scale / np.asarray(model.y_scale)[rows, None]
    remedy = "Give the model `scales`: each signal's usual range."
    if deaf := tuple(name for name, row in zip(tracked, gains, strict=True) if not np.any(row)):
        text = f"No input moves {listing(deaf)} within the horizon of {planner.horizon} samples."
        findings.append(Finding("scaling", "problem", text, "Make `horizon` longer than the dead time."))
    for names, sizes, verb in ((tracked, gains.max(1), "responds"), (model.inputs, gains.max(0, initial=0), "acts")):
        felt = np.flatnonzero(sizes)
        if len(felt) and (ratio := sizes.max() / sizes[felt].min()) > _MISMATCH:
            strong, weak = names[np.argmax(sizes)], names[felt[np.argmin(sizes[felt])]]
            text = f"In scaled units {strong!r} {verb} {ratio:.3g} times as much as {weak!r}."
            findings.append(Finding("scaling", "warning", text, remedy))
    if not findings and np.any(gains) and not 1 / _MISMATCH < gains.max() < _MISMATCH:
        text = f"The largest scaled step response is {gains.max():.3g}, so output and move weights are not comparable."
        findings.append(Finding("scaling", "warning", text, remedy))
    if planner.u_min is not None and planner.u_max is not None:
        span = (np.asarray(planner.u_max) - np.asarray(planner.u_min)) / u_scale
        odd = (span > 0) & (span < np.inf) & ((span > _MISMATCH) | (span < 1 / _MISMATCH))
        if np.any(odd):
            text = f"The range of {listing(np.array(model.inputs)[odd].tolist())} is nothing like its scale."
            findings.append(Finding("scaling", "warning", text, remedy))
    return findings or [Finding("scaling", "ok", "The scaled step responses are of like size.")]
