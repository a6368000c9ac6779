"""CSV files: one with a message in a column, or Tardis's incremental_book_L2."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from sidecar import limits
from sidecar.capture import scan, times
from sidecar.text import printable

_DELIMITERS = ",;\t|"
_QUOTED_MESSAGE = re.compile(rf"""(?:^|([{_DELIMITERS}])) *"\{{\s*(?:""|')""", re.MULTILINE)
_LEVEL_COLUMNS = ("symbol", "local_timestamp", "is_snapshot", "side", "price", "amount")
_LEVEL_HEADER = re.compile(
    rf"^(?=.*symbol)(?=.*is_snapshot)(?=.*price).*?([{_DELIMITERS}])", re.MULTILINE | re.IGNORECASE
)
_TRUTH = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}
_WHOLE = re.compile(r"([0-9]{10,19})(?:[.,]0*)?")


class BadRow(Exception):
    """Nothing past it can be read."""


class Table:
    def __init__(self, delimiter: str, of_levels: bool) -> None:
        self._delimiter, self._of_levels = delimiter, of_levels
        self._header: list[str] = []  # kept for whatever was appended after a kill

    def values(self, pieces: Iterator[str]) -> Iterator[scan.Found]:
        return self._levels(self._rows(pieces)) if self._of_levels else self._messages(self._rows(pieces))

    def _rows(self, pieces: Iterator[str]) -> Iterator[tuple[int, list[str], bool]]:
        """Each with its line, and whether the file ends in the middle of that."""
        ended, size = True, 0

        def lines() -> Iterator[str]:
            nonlocal ended, size
            parts = []
            for piece in pieces:
                parts.append(piece)
                ended, size = piece.endswith("\n"), size + len(piece)
                if size > limits.FRAME_BYTES or piece.count(self._delimiter) > limits.INDEXER_MESSAGE_VALUES:
                    raise BadRow(f"line {reader.line_num + 1} begins a row that is too long")
                if ended or len(piece) < scan.PIECE:
                    yield "".join(parts)
                    parts = []
            if parts:
                yield "".join(parts)

        csv.field_size_limit(limits.FRAME_BYTES)
        reader: Any = csv.reader(lines(), delimiter=self._delimiter, skipinitialspace=True)
        try:
            for row in reader:
                size = 0
                if any(cells := [cell.strip(" \t\xa0\ufeff\x1a") for cell in row]):
                    yield reader.line_num, cells, not ended
        except csv.Error as error:
            raise BadRow(f"line {reader.line_num} is not CSV: {error}") from None

    def _messages(self, rows: Iterator[tuple[int, list[str], bool]]) -> Iterator[scan.Found]:
        has_begun = False
        for line, cells, is_cut in rows:
            at = next((at for at, cell in enumerate(cells) if cell.startswith("{")), None)
            if at is None:
                if has_begun:
                    yield scan.Text(line, " ".join(cells)[:400])
                else:
                    self._header = cells
                continue
            has_begun = True
            if (value := scan.parse(cells[at])) is None:
                yield scan.Broken(line, "its cell is not valid JSON", is_cut)
                continue
            others = {name: cell for name, cell in zip(self._header, cells, strict=False) if cell is not cells[at]}
            has_named_time = times._in_keys(others) is not None
            prefix = "" if has_named_time else " ".join(cell[:60] for cell in cells[:8] if cell is not cells[at])
            yield scan.Value(line, prefix, others | {"": value})

    def _levels(self, rows: Iterator[tuple[int, list[str], bool]]) -> Iterator[scan.Found]:
        """The rows of one symbol and one moment of receipt are one message, in the form that Tardis streams."""
        moment, size, group = None, 0, dict[tuple[str, bool], scan.Value]()
        for line, cells, is_cut in rows:
            if "is_snapshot" in (names := [cell.lower() for cell in cells]):
                if lacking := [name for name in _LEVEL_COLUMNS if name not in names]:
                    raise BadRow(f"line {line} lacks the column {lacking[0]} of Tardis's incremental_book_L2")
                self._header = names
                continue
            if not self._header or sum(map(bool, cells)) < 3:  # a title, or a note
                yield scan.Text(line, " ".join(cells)[:400])
                continue
            row = dict(zip(self._header, cells, strict=False))
            try:
                time, is_snapshot, side, level = self._level(row)
            except ValueError as error:
                yield from group.values()
                if not is_cut:
                    raise BadRow(f"line {line}: {error}") from None
                yield scan.Broken(line, str(error), cut=True)
                return
            if time != moment:
                yield from group.values()
                moment, size, group = time, 0, {}
            if (size := size + 1) > limits.INDEXER_MESSAGE_VALUES // 4 or len(group) > limits.MARKETS:
                raise BadRow(f"line {line}: too many rows have one local_timestamp")
            if (key := (row["symbol"], is_snapshot)) not in group:
                head = {"type": "book_change", "exchange": row.get("exchange", ""), "symbol": row["symbol"]}
                group[key] = scan.Value(
                    line, "", head | {"isSnapshot": is_snapshot, "local": time, "bids": [], "asks": []}
                )
            group[key].value[side].append(level)
        yield from group.values()

    def _level(self, row: dict[str, str]) -> tuple[str, bool, str, dict[str, str]]:
        if lacking := [name for name in _LEVEL_COLUMNS if not row.get(name)]:
            raise ValueError(f"its {lacking[0]} is empty")
        time, side, is_snapshot = row["local_timestamp"], row["side"].lower(), _TRUTH.get(row["is_snapshot"].lower())
        if whole := _WHOLE.fullmatch(time):
            time = whole[1]
        elif ":" not in time or times.in_text(time) is None:  # such as 1.78E+15, which has lost the moment
            raise ValueError(
                f"local_timestamp '{printable(time, 40)}' is not a whole number. Use the file as it was downloaded"
            )
        if side not in ("bid", "ask") or is_snapshot is None:
            raise ValueError("its side is not bid or ask, or its is_snapshot not true or false")
        numbers = {name: self._number(name, row[name]) for name in ("price", "amount")}
        return time, is_snapshot, f"{side}s", numbers

    def _number(self, name: str, text: str) -> str:
        """A comma is a decimal one where it is not the delimiter, unless it may as well set off thousands."""
        with suppress(ValueError):
            if "," not in text or (self._delimiter == ";" and not re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", text)):
                float(number := text.replace(",", "."))
                return number
        raise ValueError(f"its {name} '{printable(text, 40)}' is not a plain number, such as 1234.5")


def recognise(head: str) -> Table | None:
    if "{" not in head and (header := _LEVEL_HEADER.search(head[:1000])):
        return Table(header[1], of_levels=True)
    quoted = _QUOTED_MESSAGE.search(head)
    if quoted is None or "{" in head[: quoted.start()]:
        return None
    first_line = head.partition("\n")[0]
    after = re.search(rf'\}}"([{_DELIMITERS}])', head)
    return Table(quoted[1] or (after[1] if after else max(_DELIMITERS, key=first_line.count)), of_levels=False)
