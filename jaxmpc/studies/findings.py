"""What studies of one or more controllers found, in plain words."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxmpc.loop.run import Run
from jaxmpc.studies.study import Study
from jaxmpc.studies.summary import Summary, percent

_ALIKE = 1.02  # medians within this factor of each other
_MOST = 6  # sentences of one kind


def findings(studies: Mapping[str, Study], summaries: Mapping[str, Summary]) -> list[str]:
    """Who tracks best and at what price, who leaves an offset, who breaks limits, and the user's own metrics."""
    columns = {name: study.columns(relevant=True) for name, study in studies.items()}
    first, paired = next(iter(studies.values())), same_plants(studies)
    labels, lines = first.labels, []

    def across(column: str) -> dict[str, np.ndarray]:
        return {name: table[column] for name, table in columns.items() if column in table}

    tracked = [output for output in labels.outputs if across(f"iae[{output}]")]
    lines += [_tracking(output, across(f"iae[{output}]"), paired) for output in tracked[:_MOST]]
    if tracked[_MOST:]:
        lines.append(f"The table has the other {len(tracked[_MOST:])} outputs.")
    for name, study in studies.items():
        lines += _offsets(name, study, columns)
    lines += [line for name in labels.inputs for line in _travel(name, across(f"travel[{name}]"))][:_MOST]
    lines += _rates("violated", summaries, "A limit was broken", "No run broke a limit")
    own = [metric for metric, _ in first.experiment.metrics]
    for column in [column for column in first.columns() if column in own or column.rpartition("[")[0] in own][:_MOST]:
        if first[column].dtype == bool:
            lines += _rates(column, summaries, f"{quoted(column)} held", f"{quoted(column)} held in no run")
        else:
            medians = [f"{_median(values):.3g} with {quoted(name)}" for name, values in across(column).items()]
            lines.append(f"The median of {quoted(column)} is {_joined(medians)}.")
    return lines


def failure_findings(studies: Mapping[str, Study]) -> list[str]:
    """A sentence or two for each cause of failed runs, and where constraints could not be judged."""
    lines = []
    for name, study in studies.items():
        for failure in study._failures():
            example = f"run {failure.example}" if failure.runs == 1 else f"such as run {failure.example}"
            count = f"{failure.runs:,} of {len(study):,} runs failed"
            lines.append(f"With {quoted(name)}, {count} ({example}): {failure.cause.name}. {failure.advice}")
        lines += study.labels.caveats()
    return list(dict.fromkeys(lines))


def same_plants(studies: Mapping[str, Study]) -> bool:
    """Whether run i has the same plant, scenario and noise in each, so that runs can be compared in pairs."""

    def setting(study: Study) -> list[Any]:
        return [len(study), *jax.tree.leaves((study.experiment.plants.param_arrays, study.experiment.scenario))]

    first, *others = map(setting, studies.values())
    return all(len(other) == len(first) and all(map(np.array_equal, first, other)) for other in others)


def quoted(name: str) -> str:
    return f"“{name}”"


def _tracking(output: str, errors: dict[str, np.ndarray], paired: bool) -> str:
    medians = {name: _median(values) for name, values in errors.items()}
    best, *rest = sorted(medians, key=medians.__getitem__)
    if medians[best] == np.inf:
        return f"Most runs diverge, so {output} has no typical error."
    if not rest:
        tail = np.quantile(errors[best], 0.95, method="inverted_cdf")
        spread = f"{tail:.3g} or less in 95 % of the runs" if tail < np.inf else "over 5 % of the runs diverge"
        return f"{quoted(best)} tracks {output} with a median integrated error (IAE) of {medians[best]:.3g}; {spread}."

    def against(names: list[str]) -> str:
        return _joined([f"{medians[name]:.3g} for {quoted(name)}" for name in names])

    tied = [name for name in (best, *rest) if medians[name] <= _ALIKE * medians[best]]
    error = f"median integrated error (IAE) {medians[best]:.3g}"
    if len(tied) > 1:
        behind = f", against {against(rest[len(tied) - 1 :])}" if len(tied) < len(medians) else ""
        return f"{_joined(list(map(quoted, tied)))} track {output} about equally well: {error}{behind}."
    text = f"{quoted(best)} tracks {output} best: {error}, against {against(rest)}."
    if paired:
        wins = np.all([errors[best] < errors[name] for name in rest], axis=0)
        text += f" It wins {'every run' if wins.all() else f'{percent(wins.mean())} of the runs'}."
    return text


def _offsets(name: str, study: Study, columns: Mapping[str, Mapping[str, np.ndarray]]) -> list[str]:
    """Under noise every run ends somewhat off, so it takes a controller that does far better to show an offset."""
    scenario, own, off = study.experiment.scenario, columns[name], []
    quiet = scenario.measurement_noise is None and scenario.process_noise is None
    for output in (output for output in study.labels.outputs if f"offset[{output}]" in own):
        column = f"offset[{output}]"
        offset, least = _median(own[column]), min(_median(t[column]) for t in columns.values() if column in t)
        floor = max(0.05 * _median(own[f"peak_error[{output}]"]), _resolution(study.first, output))
        if offset > floor and (quiet or offset > 10 * least):
            unit = dict(study.labels.units).get(output)
            off.append(f"{output} by {offset:.3g}{f' {unit}' if unit else ''}")
    return [f"{quoted(name)} ends away from the setpoint: {_joined(off[:_MOST])} in the median run."] if off else []


def _resolution(run: Run, output: str) -> float:
    """The least error that rounding and the sensor's noise do not explain."""
    run, labels = jax.device_get(run), run.labels
    rounding = np.finfo(run.y.dtype).eps ** 0.5 * np.max(np.abs(run.setpoint[:, labels.outputs.index(output)]))
    noise = run.measurement[:, labels.measured.index(output)] - run[output] if output in labels.measured else [0.0]
    return float(rounding + 3 * np.std(np.nan_to_num(noise)))


def _travel(name: str, travels: dict[str, np.ndarray]) -> list[str]:
    medians = {controller: _median(values) for controller, values in travels.items()}
    if len(medians) < 2:
        return []
    least, most = min(medians, key=medians.__getitem__), max(medians, key=medians.__getitem__)
    if not 0 < 2 * medians[least] < medians[most] < 1e6 * medians[least]:
        return []
    return [f"{quoted(most)} moves {name} {medians[most] / medians[least]:,.1f} times as far as {quoted(least)} does."]


def _rates(row: str, summaries: Mapping[str, Summary], some: str, none: str) -> list[str]:
    rates = {
        name: summary.rates.to_dict("index")[row] for name, summary in summaries.items() if row in summary.rates.index
    }
    if not rates:
        return []
    if any(rate["count"] for rate in rates.values()):
        shares = [f"{percent(rate['rate'])} of the runs with {quoted(name)}" for name, rate in rates.items()]
        text = f"{some} in {_joined(shares)}."
    else:
        text = f"{none}, so the rate is below {percent(max(rate['high'] for rate in rates.values()))} (95 % interval)."
    unjudged = [quoted(name) for name in summaries if name not in rates]
    return [f"{text} This was not judged for {_joined(unjudged)}." if unjudged else text]


def _median(values: np.ndarray) -> float:
    """That of `Study.summary`."""
    known = values[~np.isnan(values)]
    return float(np.quantile(known, 0.5, method="inverted_cdf")) if len(known) else np.nan


def _joined(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
