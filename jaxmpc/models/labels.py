"""Read pandas' labels and NumPy's masks, both of which `np.asarray` drops without a word."""

import re
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

_TIME_AS_TEXT = re.compile(r"\d+[-/:.]\d")
_PLAIN = frozenset({float, int, np.float64, np.ndarray})


def is_pandas(value: Any) -> bool:
    """Whether it is a Series or a DataFrame. Whoever has one has imported pandas, so this need not."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def is_row(value: Any) -> bool:
    """Whether it is a Series with names for labels, as opposed to one in time."""
    if not is_pandas(value) or value.ndim > 1 or value.index.dtype.kind not in "OUT":
        return False
    return any(isinstance(label, str) and not _TIME_AS_TEXT.match(label) for label in value.index)


def unmasked(value: Any) -> Any:
    """`value` with NaN for whatever is masked or `pd.NA`."""
    if isinstance(value, list | tuple):
        return value if _PLAIN.issuperset(map(type, value)) else [unmasked(entry) for entry in value]
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)[()] if value.dtype.kind in "biuf" else value
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return value
    if is_pandas(value) or isinstance(value, pandas.api.extensions.ExtensionArray):
        array = np.asarray(value)
        if array.dtype.kind != "O":
            return array
        return np.array(np.where(pandas.isna(array), np.nan, array).tolist())
    return np.nan if value is pandas.NA else value


def by_name(value: Any, argument: str) -> Any:
    """A labelled Series as a dict, and a table as a dict of its columns. Anything else is returned as it is."""
    if _is_list_of_rows(value):
        value = sys.modules["pandas"].DataFrame(list(value))
    if not is_pandas(value):
        return value
    if value.ndim == 1 and not _counts_from_zero(value.index) and not is_row(value):
        return np.asarray(unmasked(value))[:, None]  # a series in time, which must not be taken for a row of signals
    return dict(value.items()) if _labels(value.axes[-1], argument) else value


def squeezed(value: Any) -> Any:
    """A table of one row, such as `frame.tail(1)`, as that row."""
    return value.iloc[0] if is_pandas(value) and value.ndim == 2 and len(value) == 1 else value


def names_on(value: Any, argument: str) -> tuple[tuple[Any, ...], ...]:
    """The labels on each axis of a Series or a DataFrame; none where they only count from zero."""
    return tuple(_labels(axis, argument) for axis in value.axes)


def in_order(value: Any, argument: str, *axes: Sequence[str] | None) -> Any:
    """A labelled matrix as an array in the order of the names of its `axes`. Any other value is returned as it is.

    An axis with None for names keeps its order. A Series lies along the axis that its labels name.
    """
    if not is_pandas(value):
        return value
    found, array = names_on(value, argument), np.asarray(unmasked(value))
    if value.ndim < len(axes):
        along = max(range(len(axes)), key=lambda k: len(set(found[0]) & set(axes[k] or ())))
        axes = (axes[along],)
    for k, (own, names) in enumerate(zip(found, axes, strict=True)):
        if own and names is not None:
            if set(own) != set(names):
                raise ValueError(
                    f"`{argument}` has the labels {list(own)} where it needs {list(names)}, in any order. "
                    "Rename them, or pass `.to_numpy()` to go by position."
                )
            array = np.take(array, [own.index(name) for name in names], axis=k)
    return array


def _is_list_of_rows(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and all(map(is_row, value))


def _labels(index: Any, argument: str) -> tuple[Any, ...]:
    if _counts_from_zero(index):
        return ()
    if index.has_duplicates:
        raise ValueError(f"`{argument}` has the label {index[index.duplicated()][0]!r} more than once.")
    return tuple(index)


def _counts_from_zero(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
