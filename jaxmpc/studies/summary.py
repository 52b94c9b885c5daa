"""Quantiles of a study's metrics, and rates with their confidence intervals."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """A run that diverged ranks as infinitely bad in the built-in metrics. It has no value for the user's own, whose
    `runs` column then counts fewer. Intervals are Clopper–Pearson's."""

    runs: int
    confidence: float
    quantiles: "pd.DataFrame"
    rates: "pd.DataFrame"

    def __repr__(self) -> str:
        tables = (table.to_string(float_format="{:.4g}".format) for table in (self.quantiles, self.rates))
        return f"{self.runs:,} runs\n{next(tables)}\n\nrates, with {self.confidence:.0%} intervals\n{next(tables)}"

    def _repr_html_(self) -> str:
        quantiles, rates = (table.to_html(float_format="{:.4g}".format) for table in (self.quantiles, self.rates))
        captions = f"<p>{self.runs:,} runs</p>", f"<p>Rates, with {self.confidence:.0%} intervals</p>"
        # The classes keep a notebook from reading a name with dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{captions[0]}{quantiles}{captions[1]}{rates}</div>'

    def to_dict(self) -> dict[str, Any]:
        """For strict JSON, in which a value that is not finite becomes None."""

        def plain(table: "pd.DataFrame") -> dict[Any, Any]:
            rows = table.to_dict("index").items()
            return {name: {k: v if np.isfinite(v) else None for k, v in row.items()} for name, row in rows}

        tables = {"quantiles": plain(self.quantiles), "rates": plain(self.rates)}
        return {"runs": self.runs, "confidence": self.confidence, **tables}


def summarize(columns: Mapping[str, np.ndarray], levels: Sequence[float], confidence: float) -> Summary:
    """Columns of truth values give rates, and the others quantiles."""
    import pandas as pd

    if not 0 < confidence < 1 or not all(0 <= level <= 1 for level in levels):
        raise ValueError("`quantiles` and `confidence` are fractions between 0 and 1, such as 0.95.")
    quantiles, rates = {}, {}
    for name, values in columns.items():
        if values.dtype == bool:
            count = int(values.sum())
            low, high = rate_interval(count, len(values), confidence)
            rates[name] = {"count": count, "rate": count / len(values), "low": low, "high": high}
        else:
            known = values[~np.isnan(values)]
            # An order statistic, not an interpolation, which would make NaN of the infinite values.
            found = (
                np.quantile(known, [*levels, 1], method="inverted_cdf") if len(known) else [np.nan] * (len(levels) + 1)
            )
            titles = [f"{100 * level:g}%" for level in levels]
            quantiles[name] = dict(zip([*titles, "max"], found, strict=True)) | {"runs": len(known)}
    tables = (pd.DataFrame.from_dict(table, orient="index") for table in (quantiles, rates))
    return Summary(len(next(iter(columns.values()))), confidence, *tables)


def side_by_side(summaries: Mapping[str, Summary]) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """Rows with a cell for each summary: of medians with 95th percentiles, and of rates with their intervals."""

    def rows(field: str, pattern: str) -> dict[str, list[str]]:
        tables = [getattr(summary, field).to_dict("index") for summary in summaries.values()]
        names = dict.fromkeys(name for table in tables for name in table)
        return {name: [pattern.format(**table[name]) if name in table else "–" for table in tables] for name in names}

    return rows("quantiles", "{50%:.3g} ({95%:.3g})"), rows("rates", "{rate:.2%} ({low:.2%}–{high:.2%})")


def percent(share: float) -> str:
    """With the digits that it takes to tell a share from none and from all."""
    nearest = min(share, 1 - share)
    digits = max(0, -1 - int(np.floor(np.log10(nearest)))) if nearest > 0 else 0
    return f"{np.format_float_positional(100 * share, digits, trim='-')} %"


def rate_interval(count: int, total: int, confidence: float) -> tuple[float, float]:
    from scipy.special import betaincinv

    tail = (1 - confidence) / 2
    low = float(betaincinv(count, total - count + 1, tail)) if count else 0.0
    return low, float(betaincinv(count + 1, total - count, 1 - tail)) if count < total else 1.0
