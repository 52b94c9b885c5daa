"""An identified model in words: its channels, what the data cannot tell, and what else was found."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxmpc.identification.step_tests.evidence import Evidence, OutputFit
from jaxmpc.identification.step_tests.reading import Reading
from jaxmpc.identification.step_tests.regression import span, without
from jaxmpc.logs.align import Log
from jaxmpc.models.signals import listing

_POOR = 0.1  # an error that is not white noise, relative to the inputs' effect
_VAGUE = 0.2  # a relative standard error


def doubts(
    reading: Reading, fits: Sequence[OutputFit], evidence: Sequence[Evidence]
) -> tuple[list[str], set[tuple[int, int]]]:
    """What the data cannot tell, and the pairs of an output and an input whose values mean nothing."""
    held, record, found = reading.held, fits[0].record, []
    still = set(np.flatnonzero(record.watched == 0).tolist())
    moves = np.vstack(record.moves).T
    left = [without(own, span(np.vstack([np.delete(moves, j, 0), 0 * own]))[0]) for j, own in enumerate(moves)]
    tied = {j for j, own in enumerate(moves) if j not in still and left[j] @ left[j] < 1e-4 * (own @ own)}
    unknown = {(i, j) for i in range(len(fits)) for j in still}

    def named(inputs: set[int]) -> str:
        return listing(held[j] for j in sorted(inputs))

    if still:
        found.append(f"The effect of {named(still)} is not identifiable, as it never moves; the model gives it none.")
    for i, (output, fit, one) in enumerate(zip(reading.outputs, fits, evidence, strict=True)):
        kept = {shape.input for shape in fit.structure.shapes}
        together = one.confounded | (tied if tied & kept else set())
        undecided = one.undecided - together
        unknown |= {(i, j) for j in together | undecided}
        if together:
            found.append(
                f"The data cannot tell the effects of {named(together)} on {output!r} apart, as they move together. "
                "The model's split between them is arbitrary: log a test that moves each by itself."
            )
        if undecided:
            found.append(
                f"The data cannot tell whether {named(undecided)} acts on {output!r}. The model says that it does not, "
                "but a large effect would fit as well: log larger or more steps."
            )
        if not kept:
            found.append(f"No input shows any effect on {output!r}, so the model holds it constant.")
        rows = zip(one.names, one.values, np.diag(one.covariance) ** 0.5, strict=True)
        vague = {j for (name, j), value, error in rows if name == "gain" and error > _VAGUE * abs(value) > 0}
        if vague - together:
            found.append(
                f"The data can hardly tell the gain from {named(vague - together)} to {output!r}: its standard error "
                f"is over {_VAGUE:.0%}. Log larger steps, and hold them until the output has settled."
            )
    return found, unknown


def shortcomings(reading: Reading, logs: Sequence[Log], fits: Sequence[OutputFit]) -> list[str]:
    found = []
    for output, fit in zip(reading.outputs, fits, strict=True):
        slow, effect = fit.errors()[1], float(np.std(fit.forced(fit.record)))
        if slow > _POOR * effect > 0:
            found.append(
                f"The fit of {output!r} is poor: apart from white noise, its error is {slow / effect:.0%} of what the "
                "inputs explain. Look at the plot for a disturbance, a nonlinearity or dynamics of a higher order."
            )
        if sudden := fit.answers_at_once():
            found.append(
                f"{output!r} moves in the same sample as {listing(reading.held[j] for j in sudden)}, but a model's "
                "output answers a sample later. Log faster, or check that the columns' times agree."
            )
        delays = {reading.held[shape.input]: shape.delay for shape in fit.structure.shapes}
        if late := [k for k, delay in delays.items() if delay > max(fit.record.duration / 6, 4 * min(delays.values()))]:
            found.append(
                f"The dead time from {listing(late)} to {output!r} is a large part of the log, and far longer than "
                "another input's. An unmeasured disturbance can look the same: check that such an effect is possible."
            )
        if not fit.solution.converged:
            found.append(f"The fit of {output!r} stopped without converging; the data hardly determine it.")
        for log, spikes in zip(logs, fit.spikes, strict=True):
            if len(spikes):
                times = ", ".join(f"{t:g}" for t in log.t[spikes[:5]]) + ", …" * (len(spikes) > 5)
                found.append(f"{log.name}: spikes of {output!r} were left out, {len(spikes)} in all, at t = {times}.")
    return found


def remarks(reading: Reading, logs: Sequence[Log], fits: Sequence[OutputFit]) -> list[str]:
    found = []
    for output, fit in zip(reading.outputs, fits, strict=True):
        structure, integrates = fit.structure, any(shape.integrating for shape in fit.structure.shapes)
        if integrates:
            found.append(f"{output!r} integrates, or settles too slowly for a log of this length to show.")
        if structure.drifts and integrates:
            found.append(f"{output!r} was not in balance at the start; the operating point is where it would be.")
        elif structure.drifts:
            slope = fit.rest()[1] / logs[0].dt
            found.append(f"{output!r} drifts by {slope:.3g} per {reading.unit or 'unit of time'}; the model does not.")
        if structure.shapes and (
            moving := [log.name for log, kind in zip(logs, structure.starts, strict=True) if kind]
        ):
            found.append(f"{output!r} does not start at rest in {', '.join(moving)}, so its start was fitted too.")
    if coloured := [output for output, fit in zip(reading.outputs, fits, strict=True) if fit.noise.coloured]:
        found.append(
            f"The residuals of {listing(coloured)} are correlated in time. The standard errors allow for that."
        )
    return found


def channel_lines(
    reading: Reading, values: Mapping[str, float], errors: Mapping[str, float], fits: Sequence[OutputFit]
) -> list[str]:
    """A transfer function a line, after the position by which its values are named."""
    lines = {}
    for i, (output, fit) in enumerate(zip(reading.outputs, fits, strict=True)):
        for j, name in enumerate(reading.held):
            own = [values.get(f"{kind}[{i},{j}]", 0) for kind in ("gain", "time_constant", "damping", "lead", "delay")]
            shape, unknown = fit.structure.shape_of(j), math.isinf(errors[f"gain[{i},{j}]"])
            text = "no effect seen" if shape is None else _transfer_function(*own, integrating=shape.integrating)
            lines[f"[{i},{j}] {name} → {output}"] = text + "  (not identifiable)" * unknown
    return [f"{pair:<{max(map(len, lines))}}   {text}" for pair, text in lines.items()]


def _transfer_function(gain: float, lag: float, damping: float, lead: float, delay: float, integrating: bool) -> str:
    if damping >= 1:
        ratio = damping + math.sqrt(damping**2 - 1)
        poles = [f"({lag * ratio:.4g} s + 1)", f"({lag / ratio:.4g} s + 1)"]
    elif damping:
        poles = [f"({lag**2:.4g} s² + {2 * damping * lag:.4g} s + 1)"]
    else:
        poles = ["s"] * integrating + [f"({lag:.4g} s + 1)"] * bool(lag)
    above = f"{gain:.4g}" + f" ({lead:.4g} s + 1)" * bool(lead) + f" exp(-{delay:.4g} s)" * bool(delay)
    return f"{above} / {poles[0] if len(poles) == 1 else '(' + ' '.join(poles) + ')'}"
