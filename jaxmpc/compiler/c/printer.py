"""Statements as the text of C functions, which all work on one structure `s` and share their tables."""

import collections
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmpc.compiler.c.memory import Memory
from jaxmpc.compiler.c.operations import Operations, bare, c_type, literal, short_name
from jaxmpc.compiler.c.statements import Address, Counter, Index, Statement
from jaxmpc.compiler.c.text import initializer
from jaxmpc.compiler.lanes.code import Node, is_constant

_LETTERS = {"float64": "d", "float32": "f", "bool": "b", "int32": "i", "int64": "k"}
_LONG_TABLE = 128  # from here on, a division is worth the flash that it saves


class Printer:
    def __init__(self, prefix: str, memory: Memory, constants: Sequence[np.generic]) -> None:
        self.operations = Operations(prefix)
        self.tables: dict[tuple[np.dtype, bytes], tuple[str, str]] = {}  # the name and the definition of each
        self._prefix, self._memory, self._constants = prefix, memory, constants
        self._counters: dict[Counter, str] = {}
        self._nested: dict[Node, Statement] = {}
        self._variables: dict[Node, str] = {}

    def function(
        self, name: str, statements: list[Statement], nested: dict[Node, Statement], variables: dict[Node, Any]
    ) -> str:
        self._nested, self._variables, by_type = nested, {}, collections.defaultdict(dict)
        for node, (dtype, number) in variables.items():
            by_type[dtype][number] = self._variables[node] = f"{_LETTERS.get(dtype.name, dtype.name + '_')}{number}"
        declarations = (f"{c_type(dtype)} {', '.join(names.values())};" for dtype, names in by_type.items())
        lines = [textwrap.fill(text, 120, initial_indent=" " * 4, subsequent_indent=" " * 8) for text in declarations]
        depth = 1
        for statement in statements:
            depth -= statement.kind == "end"
            lines += ["    " * depth + line for line in self._lines(statement, f"n{depth}")]
            depth += statement.kind in ("if", "for", "while")
        return "\n".join([f"static void {name}({self._prefix}_state *s)", "{", *(lines or ["    (void)s;"]), "}", ""])

    def table(self, values: np.ndarray) -> str:
        """The name of a constant array."""
        key = (values.dtype, values.tobytes())
        if key not in self.tables:
            name = f"{self._prefix}_t{len(self.tables)}"
            self.tables[key] = name, f"static const {c_type(values.dtype)} {name}[] = {initializer(values)};"
        return self.tables[key][0]

    def _lines(self, statement: Statement, n: str) -> list[str]:
        """`n` is the name for its counter."""
        if statement.kind == "set":
            variable, value = self._variables[statement.target], bare(self._value(statement))
            return [f"{variable} = {value};"] * (variable != value)
        operands, counter = [self._operand(node) for node in statement.operands], statement.counter
        if statement.address:
            return [f"{self._element(statement.address, statement.dtype)} = {bare(operands[0])};"]
        if statement.kind == "if":
            return [f"if ({bare(operands[0])}) {{"]
        if statement.kind == "leave":
            lines, most = [f"if (!{operands[0]}) break;"], f"{self._prefix.upper()}_MOST_PASSES"
            if statement.block and statement.block.counter is None:
                lines.append(f"if (n{int(n[1:]) - 1} == {most}) s->cut_short = 1;")
            return lines
        if statement.kind == "end":
            return ["}"]
        if counter is None:
            return [f"for (int32_t {n} = 1; {n} <= {self._prefix.upper()}_MOST_PASSES; ++{n}) {{"]
        self._counters[counter] = n
        count = self._sum(0, [counter.limit]) if counter.limit else counter.count
        return [f"for (int32_t {n} = 0; {n} < {count}; ++{n}) {{"]

    def _operand(self, node: Node) -> str:
        if is_constant(node):
            text = literal(self._constants[(-node - 1) >> 1])
            return f"({text})" if text[0] in "-(" else text
        return self._value(self._nested[node]) if node in self._nested else self._variables[node]

    def _value(self, statement: Statement) -> str:
        operands = [self._operand(node) for node in statement.operands]
        if statement.address:
            return self._element(statement.address, statement.dtype, *operands)
        return self.operations.expression(statement.operation, statement.dtype, statement.result, *operands)

    def _element(self, address: Address, dtype: np.dtype, computed: str = "") -> str:
        memory, reach = self._memory, address.reach
        if not memory.is_table(address):
            array, places = f"s->{short_name(dtype)}", memory.places[reach]
        elif len(address.terms) == 1:
            (term,), grid = address.terms, address.grid().tolist()
            values = np.array([memory.constants[slot] for slot in grid], dtype)
            distinct, where = np.unique(values.view(f"u{dtype.itemsize}"), return_inverse=True)
            if dtype.itemsize >= 4 and 2 * len(distinct) <= len(values):  # as in a sparse matrix
                return f"{self.table(distinct.view(dtype))}[{self._sum(0, [term._replace(values=where)])}]"
            return f"{self.table(values)}[{self._counters[term.counter]}]"
        else:
            array = self.table(np.array([memory.constants[slot] for slot in reach.tolist()], dtype))
            places = np.arange(len(reach))
        shift = int(places[0] - reach[0])
        if np.all(places - reach == shift):
            return f"{array}[{self._sum(address.first + shift, address.terms, computed)}]"
        assert not computed, "an array that is read at a computed index has come apart"
        grid = places[np.searchsorted(reach, address.grid())]
        if grid.ndim == 1:
            return f"{array}[{self._sum(0, [address.terms[0]._replace(values=grid)])}]"
        rows = [
            Index(t.counter, np.arange(len(t.values)) * grid[(0,) * (k + 1)].size) for k, t in enumerate(address.terms)
        ]
        return f"{array}[{self._integers(grid.ravel())}[{self._sum(0, rows)}]]"

    def _sum(self, first: int, terms: Sequence[Index], computed: str = "") -> str:
        """By arithmetic where the values are evenly spaced, and else from tables, which so start at 0 and recur."""
        texts = [computed] * bool(computed)
        for n, values in (part for term in terms for part in _separated(self._counters[term.counter], term.values)):
            steps = np.diff(values)
            if np.any(steps != steps[:1]):
                first += int(values.min())
                texts.append(f"{self._integers(values - values.min())}[{n}]")
            else:
                first += int(values[0])
                texts += [n if step == 1 else f"{step} * {n}" for step in steps[:1].tolist() if step]
        return " + ".join([str(first)] * bool(first or not texts) + texts).replace("+ -", "- ")

    def _integers(self, values: np.ndarray) -> str:
        return self.table(
            values.astype(np.uint8 if values.max() < 2**8 else np.int16 if values.max() < 2**15 else "i4")
        )


def _separated(n: str, values: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """values[n] as a sum of the same form: by row and by column, if they are a long table of such sums."""
    if len(values) >= _LONG_TABLE and np.any(np.diff(values, 2)):
        widths = np.flatnonzero(len(values) % np.arange(2, len(values) // 2 + 1) == 0) + 2
        for width in sorted(widths.tolist(), key=lambda width: width + len(values) // width):
            table = values.reshape(-1, width)
            if np.array_equal(table, table[:, :1] + table[0] - table[0, 0]):
                rows = _separated(f"({n} / {width})", table[:, 0])
                return rows + _separated(f"({n} % {width})", table[0] - table[0, 0])
    return [(n, values)]
