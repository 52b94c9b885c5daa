"""The report's parts on Monte Carlo studies. None of them compiles anything."""

from collections.abc import Mapping
from xml.etree.ElementTree import Element

import numpy as np

from jaxmpc.plots.report.markup import image, note, table, tag
from jaxmpc.plots.study import metric_axis, plot_runs
from jaxmpc.plots.style import png_of
from jaxmpc.studies.findings import quoted
from jaxmpc.studies.influence import FEWEST_RUNS, Influence, badness, influences
from jaxmpc.studies.study import Study
from jaxmpc.studies.summary import Summary, percent, side_by_side

_LISTED, _DOMINANT = 8, 0.15
_MEANINGS = {
    "iae": "the integral of the error's size",
    "ise": "the integral of its square",
    "overshoot": "a share of the setpoint's last change",
    "settling_time": "the time until the error stays within 5 % of that change or of its peak, and inf if never",
    "offset": "the error at the end",
    "travel": "the sum of an input's moves",
    "violation": "the largest breach of a limit",
}


def comparison(studies: Mapping[str, Study], summaries: Mapping[str, Summary]) -> list[Element]:
    labels, (quantiles, rates) = next(iter(studies.values())).labels, side_by_side(summaries)
    rows = ([metric_axis(name, labels), *cells] for name, cells in quantiles.items())
    shown = {name.partition("[")[0].removeprefix("state_") for name in quantiles}
    meanings = " ".join(f"{metric} is {words}." for metric, words in _MEANINGS.items() if metric in shown)
    return [
        table(["Median (95th percentile)", *studies], rows),
        table(["Share of the runs (95 % interval)", *studies], ([name, *cells] for name, cells in rates.items())),
        note(f"{meanings} A run that diverged counts as infinitely bad."),
    ]


def worst_runs(studies: Mapping[str, Study], ranked: Mapping[str, list[Influence]]) -> list[Element]:
    parts, runs = [], {}
    for name, study in studies.items():
        bad, failed = badness(study), np.asarray(study.status) != 0
        if bad is None and not failed.any():
            parts.append(tag("p", f"{quoted(name)} tracks nothing and broke no limit, so no run ranks as its worst."))
            continue
        values = np.zeros(len(study)) if bad is None else bad.values
        k = int(np.lexsort((values, failed))[-1])
        runs[f"{name}\nrun {k}"] = study.replay(k)
        if bad is None or failed[k]:
            text = f"With {quoted(name)} it is run {k}, which failed."
        else:
            text = f"With {quoted(name)} it is run {k}: its {bad.words} is {values[k]:.3g}, and the median run's "
            text += f"{np.median(values):.3g}."
        parts.append(tag("p", text + _plant(study.varied_params(), k, ranked[name])))
    if runs:
        parts.append(image(png_of(plot_runs(runs)), "The outputs and inputs of each controller's worst run"))
    return parts


def rank_parameters(study: Study) -> list[Influence]:
    bad = badness(study)
    return [] if bad is None else influences(study.varied_params(), bad.values)


def parameters(studies: Mapping[str, Study], ranked: Mapping[str, list[Influence]]) -> list[Element]:
    columns = []
    for name, study in studies.items():
        rows = [
            [each.parameter, tag("span", tag("meter", value=f"{each.share:.3f}"), percent(each.share)), each.worse_when]
            for each in ranked[name][:_LISTED]
        ]
        if (bad := badness(study)) is None:
            found = tag("p", "Nothing ranks its runs.")
        elif rows:
            found = tag("div", table(["Parameter", "Share", "Worse when"], rows), note(f"Runs ranked by {bad.words}."))
        elif len(study) < FEWEST_RUNS:
            found = tag("p", f"It takes at least {FEWEST_RUNS} runs to tell.")
        elif study.varied_params():
            found = tag("p", f"No parameter stands out from chance in these {len(study):,} runs.")
        else:
            found = tag("p", "The plants do not differ.")
        columns.append(tag("div", tag("h3", name), found))
    method = (
        "A share is how much of the ranking of the runs a parameter explains by itself. Interactions and noise make "
        "up the rest, and parameters that were drawn correlated get credit for each other."
    )
    return [tag("div", *columns, kind="columns"), note(method)]


def parameter_findings(ranked: Mapping[str, list[Influence]]) -> list[str]:
    def verdict(top: Influence) -> str:
        share = f"explains {percent(top.share)} of the ranking of the runs"
        if top.share < _DOMINANT:
            return f"no one parameter decides how a run goes: the strongest, {top.parameter}, {share}"
        return f"{top.parameter} matters most: it {share}, which are worse when it is {top.worse_when}"

    return [f"With {quoted(name)}, {verdict(found[0])}." for name, found in ranked.items() if found]


def _plant(params: Mapping[str, np.ndarray], k: int, ranked: list[Influence]) -> str:
    """Its most unusual parameters, among those that matter if any are known to."""
    names = [each.parameter for each in ranked] or list(params)
    names.sort(key=lambda name: -abs(params[name][k] - np.median(params[name])) / np.std(params[name]))
    values = ", ".join(f"{name} = {params[name][k]:.4g} (median {np.median(params[name]):.4g})" for name in names[:4])
    return f" Its plant has {values}." if names else ""
