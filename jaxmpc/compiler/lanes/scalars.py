"""Operations on one element. Each is folded, simplified or reused where it can be, and emitted otherwise.

Every operation rounds once, as it is written, and folding gives what the instruction would. Only `multiply_add`
fuses, and only those may call it whose products no program can see: matrix products, elementary.py, `fmuladd`,
and sums in a `fusible` scope. A product that is fused in one place and rounded in another has two values, and
k a − k b is then not zero where a = b.

The one departure from IEEE arithmetic is the structural zero, a constant: 0 · x and 0 / x are zero whatever x is,
and x ± 0 is x even if that is −0. `opaque` exempts a zero.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmpc.compiler.lanes.code import BOOL, DOUBLE, INDEX, Code, Node, element_type, is_constant, stored_dtype

# name: (how to fold it, its instruction on floats, on signed integers, on unsigned integers and booleans)
_BINARY: dict[str, tuple[Callable[..., Any], str, str, str]] = {
    "add": (operator.add, "fadd", "add", "add"),
    "sub": (operator.sub, "fsub", "sub", "sub"),
    "mul": (operator.mul, "fmul", "mul", "mul"),
    "div": (lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b, "fdiv", "sdiv", "udiv"),
    "rem": (np.fmod, "frem", "srem", "urem"),
    "and": (operator.and_, "", "and", "and"),
    "or": (operator.or_, "", "or", "or"),
    "xor": (operator.xor, "", "xor", "xor"),
    "shl": (operator.lshift, "", "shl", "shl"),
    "shr": (operator.rshift, "", "ashr", "lshr"),
}
_COMPARISONS: dict[str, tuple[Callable[..., Any], str, str, str]] = {
    "eq": (operator.eq, "fcmp oeq", "icmp eq", "icmp eq"),
    "ne": (operator.ne, "fcmp une", "icmp ne", "icmp ne"),
    "lt": (operator.lt, "fcmp olt", "icmp slt", "icmp ult"),
    "le": (operator.le, "fcmp ole", "icmp sle", "icmp ule"),
}
_INTRINSICS: dict[str, Callable[..., Any]] = {
    "fabs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "roundeven": np.rint,
    "round": lambda a: np.trunc(a + np.copysign(np.nextafter(a.dtype.type(0.5), 0), a)),
}
_COMMUTATIVE = frozenset({"add", "mul", "and", "or", "xor", "eq", "ne"})
_COLUMN = {"f": 1, "i": 2, "u": 3, "b": 3}


class Scalars(Code):
    def equals(self, node: Node, number: float) -> bool:
        return node < 0 and node & 1 == 1 and self.value(node) == number

    def binary(self, name: str, dtype: np.dtype, a: Node, b: Node) -> Node:
        """An arithmetic, bitwise or comparing operation on two elements of `dtype`."""
        row = _BINARY.get(name) or _COMPARISONS[name]
        if is_constant(a) and is_constant(b):
            return self.constant(row[0](self.value(a), self.value(b)), BOOL if name in _COMPARISONS else dtype)
        if name in _COMMUTATIVE and (is_constant(a) or (a < b and not is_constant(b))):
            a, b = b, a
        if (simpler := self._simplify(name, dtype, a, b)) is not None:
            return simpler
        return self._reused(name, dtype, BOOL if name in _COMPARISONS else dtype, a, b)

    def multiply_add(self, dtype: np.dtype, a: Node, b: Node, rest: Node) -> Node:
        """a b + rest, with one rounding. Deciding this here, not in LLVM, gives every kernel the same bits."""
        a, b = max(a, b), min(a, b)
        fixed = [self.value(node) for node in (a, b) if is_constant(node)]
        if dtype.kind == "f" and len(fixed) == 2 and is_constant(rest):
            return self.constant(_fused(*map(float, (*fixed, self.value(rest)))), dtype)
        if dtype.kind != "f" or len(fixed) == 2 or 0 in fixed or 1 in fixed or self.equals(rest, 0):
            return self.binary("add", dtype, rest, self.binary("mul", dtype, a, b))
        return self._reused("fmuladd", dtype, dtype, a, b, rest)

    def opaque(self, dtype: np.dtype, a: Node) -> Node:
        """The same value, which no simplification will recognize."""
        return self._reused("bits", dtype, dtype, a)

    def select(self, dtype: np.dtype, condition: Node, a: Node, b: Node) -> Node:
        if is_constant(condition) or a == b:
            return a if condition == self.true else b
        if dtype == BOOL and (b == self.false or a == self.true):
            return self.binary("and", BOOL, condition, a) if b == self.false else self.binary("or", BOOL, condition, b)
        return self._reused("select", dtype, dtype, condition, a, b)

    def negate(self, dtype: np.dtype, a: Node) -> Node:
        if dtype.kind != "f":
            return self.binary("sub", dtype, self.constant(0, dtype), a)
        if is_constant(a):
            return self.constant(-self.value(a), dtype)
        return self._reused("neg", dtype, dtype, a)

    def invert(self, dtype: np.dtype, a: Node) -> Node:
        return self.binary("xor", dtype, a, self.constant(~dtype.type(0), dtype))

    def extreme(self, largest: bool, dtype: np.dtype, a: Node, b: Node) -> Node:
        """The maximum or minimum, which is NaN if either operand is."""
        if is_constant(b):
            a, b = b, a
        if dtype.kind == "f" and self.equals(a, -np.inf if largest else np.inf):
            return b
        chosen = self.select(dtype, self.binary("lt", dtype, *((b, a) if largest else (a, b))), a, b)
        return self.select(dtype, self.is_nan(dtype, a), a, chosen)

    def is_nan(self, dtype: np.dtype, a: Node) -> Node:
        return self.binary("ne", dtype, a, a) if dtype.kind == "f" else self.false

    def intrinsic(self, name: str, dtype: np.dtype, a: Node) -> Node:
        if is_constant(a):
            return self.constant(_INTRINSICS[name](self.value(a)), dtype)
        return self._reused(name, dtype, dtype, a)

    def convert(self, source: np.dtype, target: np.dtype, a: Node) -> Node:
        if source == target:
            return a
        if target == BOOL:
            return self.binary("ne", source, a, self.constant(0, source))
        if source == BOOL:
            return self.select(target, a, self.constant(1, target), self.constant(0, target))
        saturates = source.kind == "f" and target.kind != "f"
        if is_constant(a) and (not saturates or 0 <= self.value(a) < 127):
            return self.constant(self.value(a).astype(target), target)
        return self._reused("convert", source, target, a)

    def reinterpret(self, source: np.dtype, target: np.dtype, a: Node) -> Node:
        """The same bits, as another type of the same size."""
        if is_constant(a) and not np.isnan(value := self.value(a).view(target)):  # a NaN's text loses bits
            return self.constant(value, target)
        return self._reused("bits", source, target, a)

    def operation(self, name: str, dtype: np.dtype, result: np.dtype, *operands: Node) -> Node:
        """Emit what could not be simplified. A "select" has its condition first, and all else is of `dtype`."""
        if name == "select":
            kinds = (BOOL, dtype, dtype)
            return self.define(f"select {', '.join(map(self._operand, operands, kinds))}")
        if name == "convert":
            return self.define(self._conversion(dtype, result, *operands))
        vector, texts = self.type(dtype), [self.text(node, dtype) for node in operands]
        if row := _BINARY.get(name) or _COMPARISONS.get(name):
            return self.define(f"{row[_COLUMN[dtype.kind]]} {vector} {texts[0]}, {texts[1]}")
        if name == "bits":
            return self.define(f"bitcast {vector} {texts[0]} to {self.type(result)}")
        return self.define(f"fneg {vector} {texts[0]}" if name == "neg" else self._intrinsic_call(name, dtype, *texts))

    def fetch(self, dtype: np.dtype, slot: Node) -> Node:
        """Load from a slot that differs from lane to lane."""
        stored, integers, pointers = stored_dtype(dtype), self.type(INDEX), f"<{self.width} x ptr>"
        lanes = ", ".join(f"i64 {lane * self.lane_bytes(dtype)}" for lane in range(self.width))
        start = self.text(self.binary("mul", INDEX, slot, self.constant(8 * self.width, INDEX)), INDEX)
        addresses = self.emit(
            f"getelementptr i8, ptr %ws, {integers} {self.emit(f'add {integers} {start}, <{lanes}>')}"
        )
        vector, instruction = self.type(stored), ""
        element = vector[vector.index("x") + 2 : -1]
        for lane in range(self.width):
            so_far = self.emit(instruction) if lane else "poison"
            address = self.emit(f"extractelement {pointers} {addresses}, i32 {lane}")
            instruction = (
                f"insertelement {vector} {so_far}, {element} {self.emit(f'load {element}, ptr {address}')}, i32 {lane}"
            )
        return self.convert(stored, BOOL, self.define(instruction)) if dtype == BOOL else self.define(instruction)

    def library(self, name: str, dtype: np.dtype, *operands: Node) -> Node:
        """A function of the C library, called for each lane in double precision."""
        operands = tuple(self.convert(dtype, DOUBLE, a) for a in operands)
        if all(map(is_constant, operands)) and name != "lgamma":  # Python has an lgamma of its own
            return self.constant(_library_value(name, *map(self.value, operands)), dtype)

        def lane_by_lane() -> str:
            vector, texts, instruction = self.type(DOUBLE), [self.text(a, DOUBLE) for a in operands], ""
            for lane in range(self.width):
                so_far = self.emit(instruction) if lane else "poison"
                scalars = [("double", self.emit(f"extractelement {vector} {text}, i32 {lane}")) for text in texts]
                result = self.emit(self.call(name, "double", *scalars))
                instruction = f"insertelement {vector} {so_far}, double {result}, i32 {lane}"
            return instruction

        return self.convert(DOUBLE, dtype, self._once((name, *operands), lane_by_lane))

    def _simplify(self, name: str, dtype: np.dtype, a: Node, b: Node) -> Node | None:
        if is_constant(b):
            value = self.value(b)
            if value == 0 and name in ("mul", "and"):
                return self.constant(0, dtype)
            if (value == 0 and name in ("add", "sub", "or", "xor")) or (value == 1 and name in ("mul", "div")):
                return a
            if b == self.true and name in ("and", "or"):
                return a if name == "and" else b
        elif name == "div" and dtype.kind == "f" and self.equals(a, 0):
            return a
        return None

    def _reused(self, name: str, dtype: np.dtype, result: np.dtype, *operands: Node) -> Node:
        key = (name, result, *operands)
        if key not in self.known:
            self.known[key] = self.operation(name, dtype, result, *operands)
        return self.known[key]

    def _conversion(self, source: np.dtype, target: np.dtype, a: Node) -> str:
        if source.kind == "f" and target.kind != "f":  # it saturates as in XLA, where NaN becomes 0
            name = f"llvm.fpto{'s' if target.kind == 'i' else 'u'}i.sat.{self._suffix(target)}.{self._suffix(source)}"
            return self.call(name, self.type(target), self._pair(a, source))
        widens = target.itemsize > source.itemsize
        if target.kind == "f":
            cast = {"f": "fpext" if widens else "fptrunc", "i": "sitofp", "u": "uitofp"}[source.kind]
        elif widens:
            cast = "sext" if source.kind == "i" else "zext"
        else:
            cast = "trunc" if target.itemsize < source.itemsize else "bitcast"
        return f"{cast} {self._operand(a, source)} to {self.type(target)}"

    def _once(self, key: tuple[Any, ...], instruction: Callable[[], str]) -> Node:
        if key not in self.known:
            self.known[key] = self.define(instruction())
        return self.known[key]

    def _pair(self, node: Node, dtype: np.dtype) -> tuple[str, str]:
        return self.type(dtype), self.text(node, dtype)

    def _operand(self, node: Node, dtype: np.dtype) -> str:
        return f"{self.type(dtype)} {self.text(node, dtype)}"

    def _suffix(self, dtype: np.dtype) -> str:
        return f"v{self.width}{f'f{8 * dtype.itemsize}' if dtype.kind == 'f' else element_type(dtype)}"

    def _intrinsic_call(self, name: str, dtype: np.dtype, *texts: str) -> str:
        vector = self.type(dtype)
        return self.call(f"llvm.{name}.{self._suffix(dtype)}", vector, *((vector, text) for text in texts))


def _fused(a: float, b: float, rest: float) -> float:
    """a b + rest, rounded once: Python divides integers exactly."""
    try:
        (p, q), (r, s), (t, u) = a.as_integer_ratio(), b.as_integer_ratio(), rest.as_integer_ratio()
        return (p * r * u + t * q * s) / (q * s * u)
    except (OverflowError, ValueError):  # not finite
        return a * b + rest


def _library_value(name: str, *arguments: float) -> float:
    """`math` calls the same library as the kernel; NumPy rounds in its own way."""
    try:
        return getattr(math, name)(*arguments)
    except (OverflowError, ValueError):  # not finite
        return getattr(np, "power" if name == "pow" else name.replace("a", "arc", name[0] == "a"))(*arguments)
