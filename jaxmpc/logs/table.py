"""From rows of cells to named columns of text. Whatever is left out on the way, but for comments, gets a warning."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmpc.logs.cells import COMMENT, are_units, is_value
from jaxmpc.logs.files import check_cells
from jaxmpc.logs.header import Header, Shape, find_header, find_shape, first_data_row
from jaxmpc.logs.numbers import MISSING
from jaxmpc.logs.rows import ROWS_INSPECTED, Row, Rows
from jaxmpc.logs.text import warn

_ROWS_AT_ONCE = 128  # so few that their lists are gone before the garbage collector looks at them
_LONGEST_FOOTER = 100
_OFTEN_ABSENT = re.compile(r"comment|note|remark|event|marker|annotation|^$", re.IGNORECASE)


class Table(NamedTuple):
    names: list[str]
    columns: list[np.ndarray]  # of text
    lines: np.ndarray
    separator: str
    units: list[str]  # from a row below the names
    other_names: Sequence[list[str]]


def split_table(
    file: Rows, header: int | None, names: Sequence[str] | None, missing: Sequence[str], source: str
) -> Table:
    """The arguments are `read_log`'s, with 0 for no header."""
    rows = itertools.dropwhile(lambda row: row[0] < (header or 0), file.rows)
    top = [(line, _stripped(cells)) for line, cells in itertools.islice(rows, ROWS_INSPECTED)]
    if header and (not top or top[0][0] != header):
        raise ValueError(f"{source}, line {header}: the line is empty, but `header` says that it has the names.")
    skipped = int(bool(header))
    shape, middle = find_shape(top[skipped:], {*MISSING, *(word.strip().casefold() for word in missing)}, source)
    start = skipped + first_data_row(top[skipped:], shape, middle if header is None else None, source)
    above = top[:start]
    found = None if header == 0 else find_header(above, shape, file, header)
    if found is None and names is None and header is None:
        raise ValueError(
            f"{source}, line {top[start][0]}: numbers begin before any header. Name the {len(shape.filled)} columns in "
            f"order, as in `names={['time', 'y', 'u']}`, or give the line of their names as `header`."
        )
    head = _named(found or Header(0, [""] * shape.width, []), names, shape, file.separator, source)

    below = [row for row in above if found and row[0] > head.line and not COMMENT.match(row[1][0])]
    left_out = [row for row in below if re.search(r"\d", row[1][0]) or any(map(is_value, row[1]))]
    left_out = [row for row in left_out if not are_units(row[1])]
    lost = shape.is_data if found is None else shape.is_whole
    left_out = [row for row in above if (found is None or row[0] < head.line) and lost(row[1])] + left_out
    data = _data_rows(itertools.chain(top[start:], rows), shape, [cells for _, cells in above], left_out)
    lines, columns = _gather(data, head, shape, file.separator, source)
    if left_out:
        left_out.sort()
        first, text = left_out[0][0], " ".join(filter(None, left_out[0][1]))[:60]
        more = f", and {len(left_out) - 1} more, down to line {left_out[-1][0]}" if len(left_out) > 1 else ""
        warn(f"{source}, line {first}: {text!r} is not a whole row of data, and was left out{more}.")
    _fill_stated_times(head.names, columns, above)
    return Table(
        head.names, columns, lines, file.separator, (head.units + [""] * len(columns))[: len(columns)], head.others
    )


def _named(head: Header, names: Sequence[str] | None, shape: Shape, separator: str, source: str) -> Header:
    """With the user's names, if any. More names than cells may mean that one has split, and shifted the rest."""
    if names is not None:
        places = shape.filled if len(names) == len(shape.filled) else range(len(names))
        if not shape.filled[-1] <= max(places, default=-1) < max(shape.width, len(head.names)):
            raise ValueError(f"{source} has {len(shape.filled)} columns, but `names` has {len(names)}.")
        given = dict(zip(places, names, strict=True))
        return head._replace(others=(), names=[given.get(k, "") for k in range(max(shape.width, len(names)))])
    spare = not all(map(_OFTEN_ABSENT.search, head.names[shape.width :]))
    counts = (
        f"{source}, line {head.line}: the header has {len(head.names)} names, but the rows have {shape.width} cells"
    )
    if separator == " " and (spare or len(head.names) < shape.width):
        raise ValueError(f"{counts}. Give `names`, one for each column, or put quotes round names that have spaces.")
    if spare:
        warn(f"{counts}. The last were taken to be empty; if a name holds a {separator!r} instead, give `names`.")
    return head


def _data_rows(rows: Iterator[Row], shape: Shape, above: list[list[str]], left_out: list[Row]) -> Iterator[Row]:
    """Notes, a footer and a last row that was cut off go to `left_out`. Any other text stays, to be refused."""
    waiting: list[Row] = []
    # A logger may write its details again for each stretch. Their labels stand where the data has no words.
    wordless = shape.key == 0 or 0 not in shape.filled
    labels = {cells[0] for cells in above if wordless and cells[0].casefold() not in shape.missing}
    labels = {label for label in labels if not is_value(label)}
    for row in rows:
        cells = row[1]
        is_data = cells[0] not in labels and shape.is_data(cells)
        if is_data and len(cells) >= shape.width and not waiting:
            yield row
        elif is_data or not (COMMENT.match(cells[0]) or _stripped(cells) in above):
            if cells[0] in labels and any(map(is_value, cells)):
                left_out.append(row)
                continue
            waiting.append(row)
            if (is_data and len(cells) >= shape.width) or len(waiting) > _LONGEST_FOOTER:
                for one in waiting:
                    if shape.is_data(one[1]) or (shape.is_wide(one[1]) and len(one[1]) == shape.width):
                        yield one
                    else:
                        left_out.append(one)
                waiting.clear()
    short = [row for row in waiting if shape.is_data(row[1])]
    yield from short if len(short) > 1 else ()
    left_out += waiting


def _gather(
    rows: Iterator[Row], head: Header, shape: Shape, separator: str, source: str
) -> tuple[np.ndarray, list[np.ndarray]]:
    width, lines, blocks = len(head.names), [], []
    named = max((k + 1 for k, name in enumerate(head.names) if name), default=width)
    while block := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        for line, cells in block:
            if len(cells) != width:
                if len(cells) < min(shape.width, named) or any(_stripped(cells[width:])):
                    raise ValueError(_wrong_width(f"{source}, line {line}", len(cells), named, head.line, separator))
                cells[:] = (cells + [""] * width)[:width]
        check_cells(len(blocks) * _ROWS_AT_ONCE * (width - shape.width), source)  # those that are only padding
        lines.append(np.array([line for line, _ in block], np.int64))
        blocks.append(np.array([cells for _, cells in block], np.dtypes.StringDType()))
    if not blocks:
        raise ValueError(f"{source} holds no data: no whole row of numbers follows line {head.line}.")
    return np.concatenate(lines), list(np.strings.strip(np.concatenate(blocks)).T)


def _fill_stated_times(names: list[str], columns: list[np.ndarray], above: list[Row]) -> None:
    """LabVIEW may leave its time column empty, and state the step above the table."""
    steps = {cell for _, cells in above if cells[0] == "Delta_X" for cell in cells[1:] if cell}
    step = steps.pop() if len(steps) == 1 else ""
    if re.fullmatch(r"\d*[.,]?\d+(?:[eE][-+]?\d+)?", step) and names[0] and np.all(columns[0] == ""):
        times = np.arange(len(columns[0])) * float(step.replace(",", "."))
        mark = "," if "," in step else "."
        columns[0] = np.array([f"{time:.12e}".replace(".", mark) for time in times], np.dtypes.StringDType())


def _stripped(cells: list[str]) -> list[str]:
    return [cell.strip() for cell in cells]


def _wrong_width(where: str, found: int, expected: int, header_line: int, separator: str) -> str:
    if found < expected:
        cause = "The row may have been cut off: complete it or remove it."
    elif separator == ",":
        cause = (
            "If the numbers hold commas, save the file with semicolons or tabs between the cells; else give `names`."
        )
    else:
        cause = "Give every column a name with `names`, or say which `separator` the file has."
    others = f"the header on line {header_line} has" if header_line else "the others have"
    return f"{where}: the row has {found} cells, but {others} {expected}. {cause}"
