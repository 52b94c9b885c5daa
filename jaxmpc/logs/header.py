"""Tell a table's rows of data from the text around them, and find their names in that text."""

import collections
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jaxmpc.logs.cells import COMMENT, are_units, is_stamp, is_time_title, is_value
from jaxmpc.logs.rows import Row, Rows

_MOST_HEADER_ROWS = 8
_BETWEEN_NAMES = r"\s+(?![\s(\[]|[^(\[]*[)\]])"  # neither before a unit in brackets nor within it
_NAME_SPLITS = (r"\s*\t\s*", r"\s{2,}|\t", r"\s*[,;|]\s*", _BETWEEN_NAMES, _BETWEEN_NAMES + r"(?!\d+\b)", r"\s+")


class Shape(NamedTuple):
    """What the rows of data have in common."""

    width: int
    key: int  # a column that holds values, usually the time
    filled: list[int]  # the columns that hold anything
    missing: Collection[str]
    stamped: bool  # whether the key holds dates or clock times

    def is_data(self, cells: list[str]) -> bool:
        key = cells[self.key].strip() if self.key < len(cells) else ""
        if is_value(key):
            lone_number = self.stamped and key.isdigit()  # as in "Rows, 8"
            return not (lone_number or (self.key and _is_remark(cells)))
        given = [cell for cell in map(str.strip, cells) if cell.strip("-")]
        if key.casefold() not in self.missing or not given:
            return False
        known = [is_value(cell) or cell.casefold() in self.missing for cell in given]
        return all(known) or (self.key < len(cells) and any(map(is_value, given)) and not are_units(given))

    def is_wide(self, cells: list[str]) -> bool:
        """Whether a row of text could name the columns. An index column has no name."""
        return _count(cells) >= max(len(self.filled) - 1, min(len(self.filled), 2))

    def is_whole(self, cells: list[str]) -> bool:
        """Whether a row is just like those of the table, and so more than a detail of the export."""
        alike = len(cells) == self.width and not any(cells[: self.filled[0]]) and _count(cells) >= len(self.filled)
        return alike and self.is_data(cells) and (not self.stamped or is_stamp(cells[self.key]))


class Header(NamedTuple):
    line: int
    names: list[str]
    units: list[str]
    others: Sequence[list[str]] = ()  # further rows that could be the names, such as descriptions


def find_shape(rows: list[Row], missing: Collection[str], source: str) -> tuple[Shape, int]:
    """The shape that holds most values, and a row in the middle of those that have it."""
    alike, weights = collections.defaultdict(list), collections.Counter[tuple[int, int, bool]]()
    for k, (_, cells) in enumerate(rows):
        values = [j for j, cell in enumerate(cells[:30]) if is_value(cell)]
        if values and not (values[0] and _is_remark(cells)):
            worded = any(cells[: values[0]])
            alike[len(cells), values[0], worded].append(k)
            # Details of an export start with a word, as in "Rate, 1", and may outnumber the rows of a short log.
            weights[len(cells), values[0], worded] += len(values) ** 2 * (1 if worded else 10)
    if not alike:
        found = f"no row of numbers follows line {rows[0][0]}" if rows else "it is empty"
        raise ValueError(f"{source} holds no data: {found}.")
    width, first, worded = weights.most_common(1)[0][0]
    body = alike[width, first, worded]
    middle = body[len(body) // 2]
    key = next((j for j, cell in enumerate(rows[middle][1]) if is_stamp(cell)), first)
    filled = [j for j in range(width) if any(rows[k][1][j] for k in body)]
    return Shape(width, key, filled, missing, is_stamp(rows[middle][1][key])), middle


def first_data_row(rows: list[Row], shape: Shape, middle: int | None, source: str) -> int:
    """The first below the names that stand above the middle. With no middle, simply the first."""
    data = [k for k, (_, cells) in enumerate(rows) if len(cells) >= shape.width and shape.is_data(cells)]
    names = [
        cells
        for _, cells in rows[: middle or 0]
        if shape.is_wide(cells) and not any(map(is_value, cells)) and not shape.is_data(cells)
        if len(cells) > shape.filled[-1] and not COMMENT.match(cells[0])
    ]
    top = [cells for _, cells in rows].index(names[-1]) if names else -1  # a logger repeats them when it restarts
    if sum(shape.is_whole(cells) for _, cells in rows[: max(top, 0)]) > 1:
        raise ValueError(
            f"{source}, line {rows[top][0]}: a row of text lies between rows of numbers. Remove it, or give "
            f"`header={rows[top][0]}` if it names the table to read."
        )
    return next((k for k in data if k > top), len(rows))


def find_header(above: list[Row], shape: Shape, file: Rows, line: int | None) -> Header | None:
    """The row of names among those just above the data, or the one on `line`."""
    resplit = file.separator == " " or not any(shape.is_wide(cells) for _, cells in above)
    rows = [(n, _names(cells, file.line(n) if resplit else "", shape)) for n, cells in above[-50:]]
    commented = {n for n, cells in above if COMMENT.match(cells[0])}

    def fits(cells: list[str]) -> bool:
        return len(cells) == shape.width if file.separator == " " else shape.is_wide(cells)

    def merit(row: Row) -> tuple[int, ...]:
        n, cells = row
        timed, full = any(map(is_time_title, cells)), _count(cells) >= len(shape.filled)
        worded = not any(map(is_value, cells)) or (timed and full and not any(map(is_stamp, cells)))
        distinct = len(set(filter(None, cells))) == _count(cells)
        return fits(cells), not are_units(cells), worded, full, timed, n not in commented, distinct, n

    block = _lowest_block(rows, [fits(cells) and n not in commented for n, cells in rows], commented)
    if line is not None:
        block = [(line, _names(above[0][1], file.line(line) if resplit else "", shape)), *rows[1:]]
    if not block:
        return None
    n, names = block[0] if line is not None else max(block, key=merit)
    if line is None and are_units(names):  # names with spaces in them may not fit, while their units do
        n, names = next((row for row in block if row[0] < n and any(map(is_time_title, row[1]))), (n, names))
    reaches = any(names[shape.filled[-1] :])
    if line is None and ((not fits(names) and _count(names) < 2) or (any(map(is_value, names)) and not reaches)):
        return None  # a title, or a detail such as "Rate, 1"
    below = [cells for k, cells in block if k > n and (fits(cells) or file.separator != " ")]
    in_time = [cells for cells in below if are_units(cells[shape.key : shape.key + 1])]
    units = next((cells for cells in [*filter(are_units, below), *in_time] if "".join(cells).strip("-=_")), [])
    for cells in below:  # as where the time's title stands a row below the tags
        names = [name or other for name, other in zip(names, cells + [""] * len(names), strict=False)]
    others = [cells for k, cells in block if k != n and len(cells) == len(names) and not are_units(cells)]
    return Header(n, names, units, others)


def _lowest_block(rows: list[Row], fitting: list[bool], commented: set[int]) -> list[Row]:
    """The lowest row that fits, what is below it, and the rows of several cells that lead up to it."""
    first = max((k for k, fits in enumerate(fitting) if fits), default=None)
    if first is None:
        return rows
    stop = max(first - _MOST_HEADER_ROWS, 0)
    while first > stop and (_count(rows[first - 1][1]) > 1 or rows[first - 1][0] in commented):
        if rows[first][0] - rows[first - 1][0] > 1 and not are_units(rows[first][1]):
            break  # an empty line ends the details of an export
        first -= 1
    return rows[first:]


def _names(cells: list[str], line: str, shape: Shape) -> list[str]:
    """Without a comment mark, and split in whichever way gives each column one name."""
    width = shape.filled[-1] + 1
    if mark := COMMENT.match(cells[0]):
        first = cells[0][mark.end() :]
        cells = [first, *cells[1:]] if first else cells[1:] if len(cells) > shape.width else cells
    if len(cells) != width or (line and any(cell.endswith(",") or cell.startswith(("(", "[")) for cell in cells)):
        line = line[mark.end() if (mark := COMMENT.match(line)) else 0 :].strip()
        splits = [re.split(split, line) for split in _NAME_SPLITS]
        whole = [names for names in splits if len(names) == width and not any(n.endswith(",") for n in names)]
        return whole[0] if whole and line else cells
    return cells


def _is_remark(cells: list[str]) -> bool:
    """A comment for certain, even where the first column holds text."""
    return cells[0].partition(" ")[0] in ("#", "//")


def _count(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)
