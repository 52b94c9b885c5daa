"""Read and check the matrices that users give for a linear model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmpc.models import labels, signals
from jaxmpc.models.python_control import sampled_matrices
from jaxmpc.models.signals import Names
from jaxmpc.support.pytrees import is_traced

# The signals of each matrix's rows and columns; h is all that is held over a sample, the inputs and the disturbances.
_AXES = {"A": "xx", "B": "xu", "C": "yx", "D": "yu", "Bd": "xd", "Dd": "yd"}
_AXES |= dict.fromkeys(("gain", "time_constant", "damping", "lead", "integrating", "delay", "max_delay"), "yh")


def matrix(value: Any, argument: str, rows: int | None, columns: int | None, meaning: str) -> Any:
    """A finite matrix. A number or a vector is taken for the row or the column that fits."""
    array = signals.numbers(value, argument)
    if array.ndim < 2:
        is_column = rows == array.size and columns in (None, 1)
        array = array.reshape((-1, 1) if is_column else (1, -1))
    if array.ndim != 2 or rows not in (None, array.shape[0]) or columns not in (None, array.shape[1]):
        wanted = "×".join("any" if size is None else str(size) for size in (rows, columns))
        raise ValueError(f"`{argument}` has shape {np.shape(value)}; it must be {wanted}: {meaning}.")
    if not is_traced(array) and not np.all(np.isfinite(array)):
        raise ValueError(f"`{argument}` must be finite.")
    return array


def in_one_order(given: dict[str, Any], named: dict[str, Any]) -> dict[str, Any]:
    """The matrices, with labelled ones in the order of the signals, which `named` has by their letter in `_AXES`.

    Signals without names go in the order of the first matrix that labels them.
    """
    order = {k: signals.as_names(v, "signals") for k, v in named.items() if not isinstance(v, int | np.integer | None)}
    ordered = dict(given)
    for name, value in given.items():
        if labels.is_pandas(value):
            kinds, found = _AXES[name], labels.names_on(value, name)
            if name == "A" and len(found) == 2 and not all(found) and any(found):  # one labelled axis speaks for both
                value = value.set_axis(found[0] or found[1], axis=0).set_axis(found[0] or found[1], axis=1)
            if len(found) == 2 or name in ("B", "Bd", "C"):
                for kind, own in zip(kinds if len(found) == 2 else "x", found, strict=True):
                    numbered = signals.numbered(kind.replace("h", "u"), len(own))
                    if own:
                        order.setdefault(kind, numbered if set(own) == set(numbered) else own)
            ordered[name] = labels.in_order(value, name, *map(order.get, kinds))
    return ordered


def read_matrices(given: dict[str, Any], *names: Any) -> tuple[dict[str, Any], list[Any]]:
    """The matrices that were given, and the names of the states, inputs, outputs and disturbances."""
    given = in_one_order(given, dict(zip("xuyd", names, strict=True)))
    n = _order(given["A"], "A")
    params = {"A": matrix(given["A"], "A", n, n, "a row and a column for each state")}
    params["B"] = matrix(given["B"], "B", n, None, "a row for each state and a column for each input")
    if given["C"] is not None:
        params["C"] = matrix(given["C"], "C", None, n, "a row for each output and a column for each state")
    nu, ny, nd = params["B"].shape[1], len(params.get("C", params["A"])), None
    if given["D"] is not None and (is_traced(given["D"]) or np.any(signals.numbers(given["D"], "D"))):
        params["D"] = matrix(given["D"], "D", ny, nu, "a row for each output and a column for each input")
    for name, rows, kind in (("Bd", n, "state"), ("Dd", ny, "output")):
        if given[name] is not None:
            params[name] = matrix(given[name], name, rows, nd, f"a row a {kind} and a column a disturbance")
            nd = params[name].shape[1]
    found = []
    kinds = (("states", "x", "A"), ("inputs", "u", "B"), ("outputs", "y", "C"), ("disturbances", "d", "Bd"))
    for value, count, (argument, prefix, source) in zip(names, (n, nu, ny, nd or 0), kinds, strict=True):
        if value is None:
            value = found[0] if argument == "outputs" and "C" not in params else count
        found.append(signals.as_names(value, argument, prefix))
        if len(found[-1]) != count:
            raise ValueError(
                f"`{argument}` names {len(found[-1])} signals, but `{source}` has {count}; make them agree."
            )
    return params, found


def joined(params: dict[str, Any], outputs: int, disturbances: int) -> tuple[Any, Any, Any, Any]:
    """(A, [B Bd], C, [D Dd]), with zeros for the matrices that were left out."""
    a, b = params["A"], params["B"]
    xp = jnp if is_traced(params) else np

    def given(name: str, *shape: int) -> Any:
        return params.get(name, np.zeros(shape, a.dtype))

    direct = xp.hstack([given("D", outputs, b.shape[1]), given("Dd", outputs, disturbances)])
    return a, xp.hstack([b, given("Bd", len(a), disturbances)]), params.get("C", np.eye(len(a), dtype=a.dtype)), direct


def read_channels(given: dict[str, Any], options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The gain and the other matrices of its shape, and the `options` with labelled dead times in order."""
    gain = given["gain"]
    inputs, disturbances = options.get("inputs"), options.get("disturbances")
    known = () if disturbances is None else signals.as_names(disturbances, "disturbances", "d")
    if inputs is None or isinstance(inputs, int | np.integer):
        columns = labels.names_on(gain, "gain")[-1] if labels.is_pandas(gain) and known else ()
        held = (*(name for name in columns if name not in known), *known) if set(known) & set(columns) else None
    else:
        held = signals.as_names(inputs, "inputs") + known
    delays = [name for name in ("delay", "max_delay") if name in options and not labels.is_row(options[name])]
    ordered = in_one_order(given | {name: options[name] for name in delays}, {"y": options.get("outputs"), "h": held})
    meaning = "a row for each output and a column for each input, then each disturbance"
    rows, columns = shape = matrix(ordered["gain"], "gain", None, None, meaning).shape
    matrices = {}
    for name in given:
        value = signals.numbers(ordered[name], name)
        matrices[name] = matrix(
            value if value.ndim else value + np.zeros(shape, value.dtype), name, rows, columns, meaning
        )
    return matrices, options | {name: ordered[name] for name in delays}


def first_order_matrices(gain: Any, lag: Any) -> tuple[Any, Any, Any]:
    """The continuous (A, B, C), with one state a channel, row by row."""
    outputs, columns = gain.shape
    xp, eye = jnp if is_traced(gain, lag) else np, np.eye(columns, dtype=gain.dtype)
    b = (gain / lag).reshape(-1, 1) * np.tile(eye, (outputs, 1))
    return xp.diag(-1 / lag.ravel()), b, np.repeat(np.eye(outputs, dtype=gain.dtype), columns, axis=1)


def gathered(parts: tuple[Array, ...], order: np.ndarray) -> Array:
    xp = jnp if is_traced(parts) else np
    return jnp.asarray(xp.concatenate([xp.asarray(part) for part in parts])[order])


def noise_shaping(system: Any, argument: str, outputs: Names, dt: float) -> tuple[Any, Any, Any, Any]:
    """The discrete (A, B, C, D) of a filter of white noise, from those matrices or from a python-control system."""
    if not isinstance(system, tuple | list):
        if not hasattr(system, "isctime"):
            raise TypeError(f"`{argument}` must be discrete matrices (A, B, C, D), or a python-control system.")
        system = sampled_matrices(system, dt, argument)
    if len(system) not in (3, 4):
        raise TypeError(f"`{argument}` must be the discrete matrices (A, B, C) or (A, B, C, D).")
    n, rows = _order(system[0], argument), f"a row for each of {signals.listing(outputs)}"
    a = matrix(system[0], argument, n, n, "A is square")
    b = matrix(system[1], argument, n, None, "B has a row for each state")
    c = matrix(labels.in_order(system[2], argument, outputs, None), argument, len(outputs), n, f"C has {rows}")
    d = signals.numbers(labels.in_order(system[3], argument, outputs, None) if len(system) == 4 else 0, argument)
    if not is_traced(d) and not np.any(d):
        d = np.zeros((len(c), b.shape[1]))
    return a, b, c, matrix(d, argument, len(c), b.shape[1], f"D has {rows} and a column for each noise")


def _order(a: Any, argument: str) -> int:
    return (*signals.numbers(a, argument).shape, 1)[0]
