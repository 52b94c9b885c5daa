"""One number or operation as C, with the lane compiler's meaning and no undefined behaviour.

Integers go through small functions. These wrap by way of unsigned arithmetic, and hide from the C compiler's warnings
the comparisons that a program happens to decide in advance. The rules have already guarded divisors and shifts.
"""

from typing import Any

import numpy as np

from jaxmpc.compiler.lanes.code import BOOL

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "eq": "==", "ne": "!=", "lt": "<", "le": "<="}
_INTEGER_SIGNS = _SIGNS | {"rem": "%", "and": "&", "or": "|", "xor": "^", "shl": "<<", "shr": ">>"}
_LIBRARY_NAMES = {"rem": "fmod", "roundeven": "rint"}

_FUSED = """\
#ifdef FP_FAST_FMA{upper}
    return fma{suffix}(a, b, c);
#else
    return a * b + c;
#endif"""


def c_type(dtype: np.dtype) -> str:
    return {"float64": "double", "float32": "float", "bool": "uint8_t"}.get(dtype.name, f"{dtype.name}_t")


def short_name(dtype: np.dtype) -> str:
    return "flag" if dtype == BOOL else f"{dtype.kind}{8 * dtype.itemsize}"


def literal(value: Any) -> str:
    """A NumPy scalar, exactly."""
    dtype = value.dtype
    if dtype.kind == "f":
        if np.isfinite(value):
            with np.printoptions(legacy=False):  # the shortest digits that give it back
                return str(value) + "f" * (dtype.itemsize == 4)
        return "-" * bool(value < 0) + "(double)" * (dtype.itemsize == 8) + ("NAN" if np.isnan(value) else "INFINITY")
    if dtype.kind == "i" and value == np.iinfo(dtype).min:
        return f"{dtype.name.upper()}_MIN"
    return str(int(value)) + "u" * (dtype.kind == "u" and dtype.itemsize >= 4)


class Operations:
    """`functions` collects the definitions that the expressions need."""

    def __init__(self, prefix: str) -> None:
        self.functions: dict[str, str] = {}
        self._prefix = prefix

    def expression(self, name: str, dtype: np.dtype, result: np.dtype, *operands: str) -> str:
        """In brackets if it needs them as an operand, as the operands are."""
        a, target, suffix = operands[0], c_type(result), "f" * (dtype.itemsize == 4)
        if name == "copy" or (name == "bits" and dtype == result):
            return a
        if name == "select":
            return f"({a} ? {operands[1]} : {operands[2]})"
        if name == "convert" and (dtype.kind != "f" or result.kind == "f"):
            return f"(({target}){a})"
        if name == "convert":
            limits = np.iinfo(result)
            low, high = (literal(result.type(end)) for end in (limits.min, limits.max))
            below, above = (literal(dtype.type(end)) for end in (limits.min, limits.max + 1))
            body = f"    return a != a ? 0 : a <= {below} ? {low} : a >= {above} ? {high} : ({target})a;"
            return self._call(f"{short_name(result)}_of", dtype, result, body, operands)
        if name == "bits":
            body = f"    {target} b;\n    memcpy(&b, &a, sizeof b);\n    return b;"
            return self._call(f"{short_name(result)}_with_bits", dtype, result, body, operands)
        if dtype == BOOL and name in ("and", "or", "xor"):
            return f"(!{a})" if (name, operands[1]) == ("xor", "1") else f"({a} {_INTEGER_SIGNS[name]} {operands[1]})"
        if dtype.kind != "f":
            wide = f"(uint{max(32, 8 * dtype.itemsize)}_t)" * (name in ("add", "sub", "mul", "shl"))
            body = f"    return ({target})({wide}a {_INTEGER_SIGNS[name]} {wide}b);"
            return self._call(name, dtype, result, body, operands)
        if name == "fmuladd":
            return self._call("fma", dtype, result, _FUSED.format(suffix=suffix, upper=suffix.upper()), operands)
        if name in ("max", "min"):  # NaN if either is, unlike fmax and fmin
            body = f"    return a {'>' if name == 'max' else '<'} b || a != a ? a : b;"
            return self._call(name, dtype, result, body, operands)
        if name in _SIGNS:
            return f"({a} {_SIGNS[name]} {operands[1]})"
        if name == "neg":
            return f"(-{a})"
        return f"{_LIBRARY_NAMES.get(name, name)}{suffix}({', '.join(map(bare, operands))})"

    def _call(self, name: str, dtype: np.dtype, result: np.dtype, body: str, operands: tuple[str, ...]) -> str:
        name = f"{self._prefix}_{name}_{short_name(dtype)}"
        if name not in self.functions:
            parameters = ", ".join(f"{c_type(dtype)} {letter}" for letter in "abc"[: len(operands)])
            self.functions[name] = f"static inline {c_type(result)} {name}({parameters})\n{{\n{body}\n}}\n"
        return f"{name}({', '.join(map(bare, operands))})"


def bare(expression: str) -> str:
    """Without the brackets that it has as an operand."""
    return expression[1:-1] if expression.startswith("(") else expression
