"""The commonest functions of a model on all lanes at once, to an ulp or two: the C library takes one lane at a time.

They are made of the operations of `Scalars`, so a constant argument folds to the same bits.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxmpc.compiler.lanes.code import BOOL, DOUBLE, INDEX, Node, is_constant
from jaxmpc.compiler.lanes.scalars import Scalars

_BITS = np.dtype(np.uint64)
# In parts that end in zeros, so that their products with whole numbers are exact even where nothing is fused.
_LOG_2 = (0.6931471803691238, 1.9082149292705877e-10)
_QUARTER_TURN = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487111665e-21, 8.4784276603689e-32)
_LARGEST_ANGLE = 1e6  # at which those products are still exact


class Elementary(Scalars):
    def library(self, name: str, dtype: np.dtype, *operands: Node) -> Node:
        if name not in ("exp", "log", "sin", "cos"):
            return super().library(name, dtype, *operands)
        x = self.convert(dtype, DOUBLE, *operands)
        if ("elementary", name, x) not in self.known:
            value = self._exp(x) if name == "exp" else self._log(x) if name == "log" else self._sine(name, x)
            self.known["elementary", name, x] = value
        return self.convert(DOUBLE, dtype, self.known["elementary", name, x])

    def _exp(self, x: Node) -> Node:
        def power_of_two(k: Node) -> Node:
            if is_constant(k):
                return self.constant(2.0 ** self.value(k), DOUBLE)
            biased = self.reinterpret(DOUBLE, INDEX, self._op("add", k, 2.0**52 + 1023))  # the exponent is its low bits
            return self.reinterpret(INDEX, DOUBLE, self.binary("shl", INDEX, biased, self.constant(52, INDEX)))

        low, high = self._nodes(-750.0, 710.0)
        bounded = self.extreme(False, DOUBLE, high, self.extreme(True, DOUBLE, low, x))
        k = self.intrinsic("roundeven", DOUBLE, self._op("mul", bounded, 1 / math.log(2)))
        series = self._series(self._less(bounded, k, _LOG_2), [1 / math.factorial(n) for n in range(14)])
        half = self.intrinsic("floor", DOUBLE, self._op("mul", k, 0.5))  # two factors reach the ends of the range
        return self._op("mul", self._op("mul", series, power_of_two(half)), power_of_two(self._op("sub", k, half)))

    def _log(self, x: Node) -> Node:
        """Of 2ᵏ (1 + f) with √½ ≤ 1 + f < √2, where log(1 + f) = 2 atanh s for s = f / (2 + f)."""

        def on_bits(name: str, a: Node, number: int) -> Node:
            return self.binary(name, _BITS, a, self.constant(number, _BITS))

        lowest, one, whole = np.array([math.sqrt(0.5), 1, 2.0**52]).view(_BITS).tolist()
        shifted = on_bits("add", self.reinterpret(DOUBLE, _BITS, x), one - lowest)
        k = self.reinterpret(_BITS, DOUBLE, on_bits("or", on_bits("shr", shifted, 52), whole))
        f = self.reinterpret(_BITS, DOUBLE, on_bits("add", on_bits("and", shifted, 2**52 - 1), lowest))
        k, f = self._op("sub", k, 2.0**52 + 1023), self._op("sub", f, 1.0)
        s = self._op("div", f, self._op("add", f, 2.0))
        square = self._op("mul", s, s)
        rest = self._fused(square, self._series(square, [-2 / n for n in range(3, 23, 2)]), f)
        value = self._fused(k, _LOG_2[0], self._op("sub", f, self._fused(s, rest, self._op("mul", k, -_LOG_2[1]))))
        usual = self.binary("and", BOOL, self._op("le", np.finfo(DOUBLE).tiny, x), self._op("lt", x, math.inf))
        return self._unless(self.invert(BOOL, usual), "log", x, value)

    def _sine(self, name: str, x: Node) -> Node:
        """Or the cosine, which is a quarter turn ahead. The two share most of their work."""
        turns = self.intrinsic("roundeven", DOUBLE, self._op("mul", x, 2 / math.pi))
        r = self._less(x, turns, _QUARTER_TURN)
        square, terms = self._op("mul", r, r), [(-1) ** (n // 2) / math.factorial(n) for n in range(18)]
        sine = self._fused(self._op("mul", r, square), self._series(square, terms[3::2]), r)
        cosine = self._series(square, terms[::2])
        turns = self._op("add", turns, float(name == "cos"))
        quarter = self._fused(self.intrinsic("floor", DOUBLE, self._op("mul", turns, 0.25)), -4.0, turns)
        is_odd = self._op("eq", self.intrinsic("fabs", DOUBLE, self._op("sub", quarter, 2.0)), 1.0)
        value = self.select(DOUBLE, is_odd, cosine, sine)
        value = self.select(DOUBLE, self._op("le", 2.0, quarter), self.negate(DOUBLE, value), value)
        if name == "sin":
            value = self.select(DOUBLE, self._op("eq", x, 0.0), x, value)  # which keeps the sign of a zero
        return self._unless(self._op("lt", _LARGEST_ANGLE, self.intrinsic("fabs", DOUBLE, x)), name, x, value)

    def _unless(self, rare: Node, name: str, x: Node, value: Node) -> Node:
        """`value`, or the library's where the argument is `rare`."""
        if is_constant(rare):
            return value if rare == self.false else super().library(name, DOUBLE, x)
        usual, called, after = self.label(), self.label(), self.label()
        self.continue_if(self.any_lane(rare), usual, rarely=True)
        with self.scope():
            mended = self.select(DOUBLE, rare, super().library(name, DOUBLE, x), value)
        self.begin(called)
        self.jump(after, usual)
        self.begin(after)
        choices = f"[{self.text(value, DOUBLE)}, %{usual}], [{self.text(mended, DOUBLE)}, %{called}]"
        return self.define(f"phi {self.type(DOUBLE)} {choices}")

    def _series(self, x: Node, coefficients: Sequence[float]) -> Node:
        (total,) = self._nodes(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = self._fused(total, x, coefficient)
        return total

    def _less(self, x: Node, k: Node, parts: Sequence[float]) -> Node:
        for part in parts:
            x = self._fused(k, -part, x)
        return x

    def _nodes(self, *operands: Node | float) -> list[Node]:
        return [self.constant(a, DOUBLE) if isinstance(a, float) else a for a in operands]

    def _op(self, name: str, *operands: Node | float) -> Node:
        return self.binary(name, DOUBLE, *self._nodes(*operands))

    def _fused(self, *operands: Node | float) -> Node:
        return self.multiply_add(DOUBLE, *self._nodes(*operands))
