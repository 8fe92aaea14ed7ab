# SPDX-License-Identifier: GPL-3.0-or-later
"""Samples as text: columns of I and Q, or one column of complex numbers."""

import contextlib
import csv
import itertools
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from ...dsp.errors import InputError, option
from .recording import Recording, counts_up, log

MAX_LINE = 4096
MAX_TITLE_LINES = 50
_BATCH = 1 << 14
_NAMES = (("i", "re", "real", "inphase"), ("q", "im", "imag", "imaginary", "quadrature"))
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_PLAIN = str.maketrans({"−": "-", "\xa0": " ", "\ufeff": None, "\x1a": None})

Line = tuple[int, str]


class _Layout(NamedTuple):
    separator: str
    width: int
    columns: tuple[int, ...]


def _lines(stream: IO[str], name: str) -> Iterator[Line]:
    """Yield the lines that hold anything, with their numbers."""
    for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE + 1), ""), 1):
        if len(line) > MAX_LINE or "\0" in line:
            raise InputError(
                f"{name}, line {number}: binary data, or more than {MAX_LINE} characters. "
                f"Write a sample a line, or give {option('format')} for raw samples"
            )
        line = line.translate(_PLAIN).strip()
        if line.strip(',;"\t |'):
            yield number, line


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.replace('"', " ").split()
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
    )
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip() for cell in cells]


def _value(cell: str) -> complex:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        if not cell.rstrip(")").endswith(("i", "j")):  # a spreadsheet's (0.5) is negative, and Python's is not
            raise
        return complex(re.sub(r"i\)?$", "j", cell.replace(" ", "")).strip("()"))


def _numbers(line: str, separator: str) -> list[bool]:
    found = []
    for cell in _cells(line, separator):
        try:
            _value(cell)
            found.append(any(map(str.isdigit, cell)) or cell.lower().lstrip("+-") in ("nan", "inf"))
        except ValueError:
            found.append(False)
    return found


def _is_comment(line: str) -> bool:
    return line.startswith(("#", "%", "//"))


def _named_columns(titles: list[Line], separator: str, width: int) -> tuple[int, ...] | None:
    for _, title in reversed(titles):
        words = [
            re.split(r"[ (\[_]", cell.lower().replace("-", ""))[0] for cell in _cells(title.lstrip("#%/ "), separator)
        ]
        places = [[place for place, word in enumerate(words) if word in names] for names in _NAMES]
        if len(words) == width and all(len(found) == 1 for found in places):
            return places[0][0], places[1][0]
    return None


def _signal_columns(rows: list[list[str]], width: int) -> tuple[int, ...]:
    """Return the columns that are no time, index or label. A time with too few digits may not change at all."""
    whole = [row for row in rows if len(row) == width]
    columns = []
    varying = []
    for place in range(width):
        values = []
        for row in whole:
            with contextlib.suppress(ValueError):
                values.append(_value(row[place]))
        if 2 * len(values) > len(whole) and not counts_up(np.real(values)):
            columns.append(place)
            varying += [place] * (len(set(values)) > 1)
    return tuple(varying if len(columns) > 2 and len(varying) == 2 else columns)


def _layout(name: str, head: list[Line]) -> tuple[_Layout, int]:
    """Work out the columns from the first lines. Return them, and the number of title lines."""
    data = [line for _, line in head if not _is_comment(line)]
    typical = data[min(len(data) // 2, MAX_TITLE_LINES + 1)] if data else ""
    separator = next((mark for mark in ";\t|, " if sum(_numbers(typical, mark)) >= 2), ",")
    if re.fullmatch(r"\(?[^,;\t]*\d[ij]\)?", typical) and all(_numbers(typical, ",")):
        separator = ","
    width = len(_cells(typical, separator))
    wanted = max(1, min(2, sum(_numbers(typical, separator))))
    first = next(
        (i for i, (_, line) in enumerate(head) if not _is_comment(line) and sum(_numbers(line, separator)) >= wanted),
        None,
    )
    if first is None or first > MAX_TITLE_LINES:
        raise InputError(
            f"{name} has no line of numbers among its first {MAX_TITLE_LINES}: write I and Q as two columns"
        )
    for number, title in head[:first][-1:]:
        if not _is_comment(title) and len(_cells(title, separator)) == width and any(_numbers(title, separator)):
            log.warning("%s, line %d: %r is taken for a title, not a sample", name, number, title[:60])
    rows = [_cells(line, separator) for _, line in head[first:] if not _is_comment(line)]
    columns = _named_columns(head[:first], separator, width) or _signal_columns(rows, width)
    if len(columns) > 2:
        raise InputError(f"{name} has {width} columns: name two of them I and Q in a title row, or keep only those")
    if len(columns) < 2 and not any(_cells(typical, separator)[at].rstrip(')"').endswith(("i", "j")) for at in columns):
        beside = " beside a time or an index" if width > 1 else ""
        raise InputError(f"{name} has one column of values{beside}, so it is real-valued: write I and Q as two columns")
    cells = [row[column] for row in rows if len(row) == width for column in columns]
    marked = [cell for cell in cells if "," in cell or "." in cell]
    if marked and len(marked) < 0.97 * len(cells) and all(_GROUPED.fullmatch(cell) for cell in marked):
        raise InputError(f"{name}: {marked[0]} may be a fraction or thousands: save numbers without digit grouping")
    return _Layout(separator, width, columns), first


def _samples(name: str, lines: Iterator[Line], layout: _Layout) -> Iterator[np.ndarray]:
    values: list[complex] = []
    for number, line in lines:
        if _is_comment(line):
            continue
        cells = _cells(line, layout.separator)
        try:
            if len(cells) > layout.width:
                raise ValueError
            parts = [_value(cells[column]) for column in layout.columns]
            values.append(parts[0] if len(parts) == 1 else complex(*parts))
        except (ValueError, IndexError):
            if next(lines, None) is not None:
                raise InputError(
                    f"{name}, line {number}: {line[:60]!r} is not a sample: fix it, or put # before it"
                ) from None
            log.warning("%s: the last line (%r) is cut off or no sample, and is left out", name, line[:60])
        if len(values) == _BATCH:
            yield np.array(values, np.complex64)
            values = []
    yield np.array(values, np.complex64)


def open_text(stream: IO[str], name: str) -> Recording:
    lines = _lines(stream, name)
    head = list(itertools.islice(lines, 4000))
    layout, first = _layout(name, head)
    return Recording(name, lambda: _samples(name, itertools.chain(head[first:], lines), layout))
