"""Copy a jaxpr so that nothing outside can change it, and say what it computes."""

import hashlib
from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# JAX traces a custom derivative rule when it is first needed. Planners and gradients go as far as second derivatives.
_DERIVATIVE_ORDERS = 2
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic)


class Snapshot:
    """Two jaxprs compute the same if their `digest` and their `objects` are equal.

    `objects` has what cannot be written down, such as callbacks, tracers and layouts.
    """

    def __init__(self, closed: ClosedJaxpr) -> None:
        self.objects: list[Any] = []
        self._seen: dict[tuple[int, int], tuple[Any, Any, str]] = {}
        self.jaxpr, self.digest = self._take(closed, _DERIVATIVE_ORDERS)

    def _take(self, value: Any, orders: int) -> tuple[Any, str]:
        """A copy of a jaxpr or of an equation's parameter, and its description."""
        if isinstance(value, ClosedJaxpr | Jaxpr):
            if (id(value), orders) not in self._seen:  # holding `value` keeps its id from being used again
                self._seen[id(value), orders] = (value, *self._take_jaxpr(value, orders))
            return self._seen[id(value), orders][1:]
        if isinstance(value, tuple | list):
            taken = [self._take(item, orders) for item in value]
            if any(copy is not item for (copy, _), item in zip(taken, value, strict=True)):
                value = getattr(type(value), "_make", type(value))(copy for copy, _ in taken)
            return value, f"({','.join(text for _, text in taken)})"
        if isinstance(value, _PLAIN):
            return value, repr(value)
        if isinstance(value, Tracer):
            self.objects.append(object())  # equal to no other
            return value, "tracer"
        if hasattr(value, "__array__") and not isinstance(value, type):
            is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            with jax.ensure_compile_time_eval():
                array = np.array(jax.random.key_data(value) if is_key else value)  # JAX's may share NumPy's memory
            return value if is_key else array, f"{value.dtype}{array.shape}{_digest(array.tobytes())}"
        self.objects.append(value)
        return value, type(value).__name__

    def _take_jaxpr(self, jaxpr: Any, orders: int) -> tuple[Any, str]:
        if getattr(jaxpr, "jaxpr", jaxpr) is not jaxpr:
            (inner, consts), text = self._take((jaxpr.jaxpr, list(jaxpr.consts)), orders)
            return ClosedJaxpr(inner, consts), text
        numbers: dict[Any, int] = {}
        lines: list[str] = []

        def atoms(variables: Any) -> list[Any]:
            copies = []
            for atom in variables:
                if isinstance(atom, Literal):
                    value, text = self._take(atom.val, orders)
                    atom = atom if value is atom.val else Literal(value, atom.aval)
                else:
                    text = numbers.setdefault(atom, len(numbers))
                lines.append(f"{text}:{atom.aval}")
                copies.append(atom)
            return copies

        atoms([*jaxpr.constvars, *jaxpr.invars])
        equations = []
        for equation in jaxpr.eqns:
            params = dict(equation.params)
            for name in sorted(params.keys() - {"name"}):
                if name == "jvp_jaxpr_fun":
                    params[name], text = self._take_rule(equation, orders)
                else:
                    params[name], text = self._take(params[name], orders)
                lines.append(f"{name}={text}")
            self.objects.append(equation.primitive)
            lines.append(equation.primitive.name)
            equations.append(equation.replace(invars=atoms(equation.invars), params=params))
            atoms(equation.outvars)
        changes = {"eqns": equations, "outvars": atoms(jaxpr.outvars)}
        if getattr(jaxpr, "consts", None):  # in newer JAX, a jaxpr holds its own constants
            changes["consts"], text = self._take(list(jaxpr.consts), orders)
            lines.append(text)
        return jaxpr.replace(**changes), _digest("\n".join(lines).encode())

    def _take_rule(self, equation: Any, orders: int) -> tuple[Any, str]:
        """The rule of a `custom_jvp`, traced now."""
        lazy = equation.params["jvp_jaxpr_fun"]
        if not orders:
            return lazy, "rule"
        try:
            traced = lazy.call_wrapped(*[False] * (len(equation.invars) - equation.params["num_consts"]))
        except Exception:  # a rule may refuse; whoever differentiates is told why
            return lazy, f"refusal of {lazy.debug_info.func_src_info}"
        rule, text = self._take(traced, orders - 1)

        def frozen_rule(*is_zero: bool) -> Any:
            return lazy.call_wrapped(*is_zero) if any(is_zero) else rule

        return linear_util.wrap_init(frozen_rule, debug_info=lazy.debug_info), text


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
