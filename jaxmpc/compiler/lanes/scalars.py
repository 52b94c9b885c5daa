"""Operations on one element. Each is folded, simplified or reused where it can be, and emitted otherwise.

Only a constant zero departs from IEEE arithmetic: 0 · x and 0 / x are zero whatever x is, and the sign of a zero
result is not kept.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmpc.compiler.lanes.code import BOOL, DOUBLE, INDEX, Code, Node, element_type, is_constant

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
    def __init__(self, width: int) -> None:
        super().__init__(width)
        self._factors: dict[Node, tuple[Node, Node]] = {}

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
        key = (name, a, b)
        if key not in self.known:
            fused = self._fuse(name, dtype, a, b) if dtype.kind == "f" else None
            instruction = fused or f"{row[_COLUMN[dtype.kind]]} {self._operand(a, dtype)}, {self.text(b, dtype)}"
            self.known[key] = self.define(instruction)
            if name == "mul":
                self._factors[self.known[key]] = (a, b)
        return self.known[key]

    def select(self, dtype: np.dtype, condition: Node, a: Node, b: Node) -> Node:
        if is_constant(condition) or a == b:
            return a if condition == self.true else b
        if dtype == BOOL and (b == self.false or a == self.true):
            return self.binary("and", BOOL, condition, a) if b == self.false else self.binary("or", BOOL, condition, b)
        return self._once(
            ("select", condition, a, b),
            lambda: f"select {self._operand(condition, BOOL)}, {self._operand(a, dtype)}, {self._operand(b, dtype)}",
        )

    def negate(self, dtype: np.dtype, a: Node) -> Node:
        if dtype.kind != "f":
            return self.binary("sub", dtype, self.constant(0, dtype), a)
        if is_constant(a):
            return self.constant(-self.value(a), dtype)
        return self._once(("neg", a), lambda: f"fneg {self._operand(a, dtype)}")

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
        return self._once((name, a), lambda: self._intrinsic_call(name, dtype, self.text(a, dtype)))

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
        if saturates:  # as in XLA, where NaN becomes 0
            name = f"llvm.fpto{'s' if target.kind == 'i' else 'u'}i.sat.{self._suffix(target)}.{self._suffix(source)}"
            return self._once((target, a), lambda: self.call(name, self.type(target), self._pair(a, source)))
        widens = target.itemsize > source.itemsize
        if target.kind == "f":
            cast = {"f": "fpext" if widens else "fptrunc", "i": "sitofp", "u": "uitofp"}[source.kind]
        elif widens:
            cast = "sext" if source.kind == "i" else "zext"
        else:
            cast = "trunc" if target.itemsize < source.itemsize else "bitcast"
        return self._once((target, a), lambda: f"{cast} {self._operand(a, source)} to {self.type(target)}")

    def library(self, name: str, fold: Callable[..., Any], dtype: np.dtype, *operands: Node) -> Node:
        """A function of the C library, called for each lane in double precision."""
        operands = tuple(self.convert(dtype, DOUBLE, a) for a in operands)
        if all(map(is_constant, operands)):
            return self.constant(fold(*map(self.value, operands)), dtype)
        if name == "exp":
            return self.convert(DOUBLE, dtype, self._exp(*operands))

        def lane_by_lane() -> str:
            vector, texts, instruction = self.type(DOUBLE), [self.text(a, DOUBLE) for a in operands], ""
            for lane in range(self.width):
                so_far = self.emit(instruction) if lane else "poison"
                scalars = [("double", self.emit(f"extractelement {vector} {text}, i32 {lane}")) for text in texts]
                result = self.emit(self.call(name, "double", *scalars))
                instruction = f"insertelement {vector} {so_far}, double {result}, i32 {lane}"
            return instruction

        return self.convert(DOUBLE, dtype, self._once((name, *operands), lane_by_lane))

    def _exp(self, x: Node) -> Node:
        """exp on all lanes at once, to an ulp or two: reaction rates make it the commonest function in a model."""

        def op(name: str, *operands: Node | float) -> Node:
            return self.binary(
                name, DOUBLE, *(self.constant(a, DOUBLE) if isinstance(a, float) else a for a in operands)
            )

        def power_of_two(k: Node) -> Node:
            biased = self._operand(op("add", k, 2.0**52 + 1023), DOUBLE)  # its low bits are the exponent
            bits = self.binary("shl", INDEX, self.define(f"bitcast {biased} to {self.type(INDEX)}"), shift)
            return self.define(f"bitcast {self._operand(bits, INDEX)} to {self.type(DOUBLE)}")

        if ("exp", x) not in self.known:
            low, high, shift = self.constant(-750.0, DOUBLE), self.constant(710.0, DOUBLE), self.constant(52, INDEX)
            bounded = self.extreme(False, DOUBLE, high, self.extreme(True, DOUBLE, low, x))
            k = self.intrinsic("roundeven", DOUBLE, op("mul", bounded, 1 / math.log(2)))
            r = op("sub", op("sub", bounded, op("mul", k, 0.6931471803691238)), op("mul", k, 1.9082149292705877e-10))
            series = self.constant(0.0, DOUBLE)
            for degree in range(13, -1, -1):
                series = op("add", op("mul", series, r), 1 / math.factorial(degree))
            half = self.intrinsic("floor", DOUBLE, op("mul", k, 0.5))  # two factors reach the ends of the range
            self.known["exp", x] = op("mul", op("mul", series, power_of_two(half)), power_of_two(op("sub", k, half)))
        return self.known["exp", x]

    def _simplify(self, name: str, dtype: np.dtype, a: Node, b: Node) -> Node | None:
        if is_constant(b):
            value = self.value(b)
            if value == 0 and name in ("mul", "and"):
                return self.constant(0, dtype)
            if (value == 0 and name in ("add", "sub", "or", "xor")) or (value == 1 and name in ("mul", "div")):
                return a
            if b == self.true and name in ("and", "or"):
                return a if name == "and" else b
        elif dtype.kind == "f" and self.equals(a, 0) and name in ("sub", "div"):
            return self.negate(dtype, b) if name == "sub" else a
        return None

    def _fuse(self, name: str, dtype: np.dtype, a: Node, b: Node) -> str | None:
        """A sum with a product as one instruction. Deciding here, not in LLVM, gives every kernel the same rounding."""
        if name not in ("add", "sub") or a == b or (a not in self._factors and b not in self._factors):
            return None
        if b in self._factors:
            (p, q), rest = self._factors[b], a
            q = self.negate(dtype, q) if name == "sub" else q
        else:
            (p, q), rest = self._factors[a], self.negate(dtype, b) if name == "sub" else b
        return self._intrinsic_call("fmuladd", dtype, *(self.text(node, dtype) for node in (p, q, rest)))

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
