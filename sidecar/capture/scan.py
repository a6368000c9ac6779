"""From text to the JSON values in it, wherever they stand and however they are broken into lines.

One pass. Memory is that of one value: a document's lists are walked element by element and never held whole.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sidecar import limits

PIECE = 1 << 20  # characters of a line that are taken at a time
_PREFIX = 400  # characters before a value in which a time is looked for
_DEPTH = 200

_START = re.compile(r"""\{\s*+(?:["']|$)|"\{\s*+\\"|^\s*+\[\s*+(?:[{"]|$)""")
_OBJECT = re.compile(r"""(?:\[\s*+)?\{\s*+["']""")
_IN_DOCUMENT = re.compile(r'["{}\[\]]')
_STRING_REST = {quote: re.compile(rf"(?:[^{quote}\\]++|\\.)*+") for quote in "\"'"}
_TO_BRACKET = re.compile(r"""(?:[^"'{}\[\]]++|"(?:[^"\\]++|\\.)*+"|'(?:[^'\\]++|\\.)*+')*+""")
_OF_A_MESSAGE = re.compile(r"""["'](?:updates|contents|message_id|connection_id|book_change|isSnapshot)\\?["']""")
_LIKE_A_MESSAGE = re.compile(_OF_A_MESSAGE.pattern + r"""|^\{\s*["']type["']""")
# A string that never closes matches too, or each quote inside it would start another search to the end.
_PYTHON = re.compile(r"""'((?:[^'\\]++|\\.)*+)'?|"(?:[^"\\]++|\\.)*+"?|\b(?:True|False|None)\b""")
_PYTHON_ESCAPE = re.compile(r'''\\x([0-9a-f]{2})|\\.|"''')
_PYTHON_WORDS = {"True": "true", "False": "false", "None": "null"}
# A number with a fraction must never pass through a float.
_decode = json.JSONDecoder(parse_float=str, strict=False).decode


class Value(NamedTuple):
    line: int  # where it begins
    prefix: str  # what stands before it there
    value: Any


class Text(NamedTuple):
    """A line with no value on it."""

    line: int
    text: str


class Broken(NamedTuple):
    """What began as a message and cannot be read."""

    line: int
    why: str
    cut: bool = False  # by the end of the file


Found = Value | Text | Broken


def parse(text: str) -> Any:
    """JSON, or a dict as Python prints it. None if it is neither."""
    for spelling in (str, _from_python) if "'" in text else (str,):
        try:
            return _decode(spelling(text))
        except (ValueError, RecursionError):
            continue
    return None


def _too_long(line: int) -> Broken:
    return Broken(line, f"it is longer than replay's limit of {limits.FRAME_BYTES // limits.MIB} MiB")


def _is_end_of_a_message(text: str) -> bool:
    """Such a line is left when a log is rotated in the middle of a message. The objects in it are no messages."""
    return text.count("}") > text.count("{") and bool(_OF_A_MESSAGE.search(text))


def _begins_a_value(text: str) -> bool:
    """Says whether a string holds an object, perhaps after a few words such as `recv: `."""
    return text.startswith("{") or bool(_OBJECT.search(text, 0, _PREFIX))


def _after_words(text: str) -> Value | Broken | None:
    """Finds the object in a string such as `recv: {...}`. The result has no line number."""
    if (match := _OBJECT.search(text, 0, _PREFIX)) is None:
        return None
    start, end = match.start(), text.rfind("]" if match[0].startswith("[") else "}") + 1
    if (value := parse(text[start:end])) is not None:
        return Value(0, text[:start], value)
    is_message = _OF_A_MESSAGE.search(text, start, start + _PREFIX)
    return Broken(0, "the text in its envelope is not valid JSON") if is_message else None


def _from_python(text: str) -> str:
    def escape(match: re.Match[str]) -> str:
        return f"\\u00{match[1]}" if match[1] else {"\\'": "'", '"': '\\"'}.get(match[0], match[0])

    def token(match: re.Match[str]) -> str:
        return (
            _PYTHON_WORDS.get(match[0], match[0]) if match[1] is None else f'"{_PYTHON_ESCAPE.sub(escape, match[1])}"'
        )

    return _PYTHON.sub(token, text)


@dataclass
class _Open:
    """A value whose end has not yet come."""

    line: int
    prefix: str
    parts: list[str] = field(default_factory=list)
    size: int = 0
    depth: int = 0
    quote: str = ""  # that of the string it is in
    escaped: bool = False  # the last piece ended in a backslash
    is_message: bool = False  # so its lists are its own, and it is no document

    def add(self, text: str) -> None:
        self.size += len(text)
        if self.size > limits.FRAME_BYTES:
            del self.parts[1:]
        elif text:
            self.parts.append(text)
            if len(self.parts) % 4096 == 0:  # indented text comes in very many small pieces
                self.parts[-2048:] = ["".join(self.parts[-2048:])]


class Scanner:
    """`is_whole` says whether a value is a message or its envelope: a line that has one ends whatever was open."""

    def __init__(self, is_whole: Callable[[Any], bool]) -> None:
        self._is_whole = is_whole
        self._open: _Open | None = None
        self._document = 0  # the depth of the containers that are being walked through
        self._line, self._at_start = 0, True
        self._passed_over = 0  # characters of this line that are in no value

    def scan(self, pieces: Iterable[str]) -> Iterator[Found]:
        """Each piece is a line with its newline, or a part of a long one."""
        for piece in pieces:
            yield from self._feed(self._line + self._at_start, piece)
        yield from self._end()

    def _feed(self, line: int, piece: str) -> Iterator[Found]:
        at_start, text = self._at_start, piece.removesuffix("\n")
        self._line, self._at_start = line, piece.endswith("\n")
        whole = at_start and (self._at_start or len(piece) < PIECE)
        if whole and (found := self._whole_line(line, text)):
            yield from self._abandon("it breaks off")
            self._document *= not found.prefix
            yield found
        elif whole and not (self._open or self._document) and _is_end_of_a_message(text):
            yield Broken(line, "its beginning is missing")
        else:
            if at_start and text.rstrip() == "{" and self._open is not None and self._open.is_message:
                yield from self._abandon("it breaks off")  # the next indented message begins
            self._passed_over *= not at_start
            yield from self._piece(line, text, at_start)

    def _end(self) -> Iterator[Found]:
        if self._document and not (self._open and self._open.is_message):
            yield Broken(self._line, "the document does not end", cut=True)
        else:
            on_one_whole_line = self._at_start and self._open_since() == self._line
            yield from self._abandon("it breaks off", cut=not on_one_whole_line)

    def _open_since(self) -> int | None:
        """Returns the line on which the value that is open began."""
        return self._open.line if self._open else None

    def _is_idle(self) -> bool:
        return self._at_start and self._open is None and not self._document

    def _whole_line(self, line: int, text: str) -> Value | None:
        """The usual case, and the way back into step after anything that is damaged."""
        start = text.find("{")
        if start < 0 or (text[:1].isspace() and (self._open or self._document)):
            return None
        prefix = text[:start]
        if "[" in prefix[-2:] or ((self._open or self._document) and '"' in prefix):
            return None
        body = text[start:].rstrip(" \t,\x1a")
        if not body.endswith("}") or not self._is_whole(value := parse(body)):
            return None
        return Value(line, prefix[:_PREFIX], value)

    def _piece(self, line: int, text: str, at_start: bool) -> Iterator[Found]:
        at, prefix, in_document = 0, None, bool(self._document)
        while True:
            if self._open is None:
                if (start := self._next_start(text, at)) is None:
                    if at_start and not at and not in_document:
                        yield Text(line, text[:_PREFIX])
                    before, self._passed_over = self._passed_over, self._passed_over + len(text) - at
                    if before <= limits.FRAME_BYTES < self._passed_over:
                        yield _too_long(line)
                    return
                prefix = text[: min(start, _PREFIX)] if prefix is None else prefix
                self._open, at = _Open(line, prefix if at_start and not self._document else ""), start
            opened = self._open
            end, closed = self._follow(opened, text, at)
            if self._open is not None:
                opened.add(text[at:end])
                if not closed:
                    return
                yield from self._close(opened)
            at = end

    def _next_start(self, text: str, at: int) -> int | None:
        """Where the next value begins. In a document, that is its next object or string."""
        while self._document:
            if (match := _IN_DOCUMENT.search(text, at)) is None:
                return None
            if match[0] in '{"':
                return match.start()
            self._document, at = self._document + (1 if match[0] == "[" else -1), match.end()
        match = _START.search(text, at)
        return match.end() - len(match[0].lstrip()) if match else None

    def _follow(self, value: _Open, text: str, at: int) -> tuple[int, bool]:
        """Where the value ends in this piece, and whether it does. One that proves a document is walked into."""
        began = at
        while at < len(text):
            if value.quote:
                at = _STRING_REST[value.quote].match(text, at + value.escaped).end()  # type: ignore[union-attr]
                value.escaped = text[at : at + 1] == "\\"
                if value.escaped or at == len(text):
                    break
                value.quote, at = "", at + 1
            else:
                if value.depth and (at := _TO_BRACKET.match(text, at).end()) == len(text):  # type: ignore[union-attr]
                    break
                mark, at = text[at], at + 1
                if mark in "\"'":
                    value.quote = mark
                    continue
                value.depth += 1 if mark in "{[" else -1
                if mark == "[" and not value.is_message:
                    value.is_message = bool(_OF_A_MESSAGE.search("".join(value.parts) + text[began:at]))
                    if not value.is_message:
                        self._open, self._document = None, min(self._document + value.depth, _DEPTH)
                        return at, False
            if not value.depth:
                return at, True
        return len(text), False

    def _close(self, opened: _Open) -> Iterator[Found]:
        if opened.size > limits.FRAME_BYTES or (value := parse("".join(opened.parts))) is None:
            yield from self._abandon("it is not valid JSON")
        else:
            self._open = None
            if not (self._document and isinstance(value, str) and not _begins_a_value(value)):  # a key, or a word
                yield Value(opened.line, opened.prefix, value)

    def _abandon(self, why: str, cut: bool = False) -> Iterator[Found]:
        opened, self._open = self._open, None
        if opened is not None and opened.size > limits.FRAME_BYTES:
            yield _too_long(opened.line)
        elif opened is not None:
            text = "".join(opened.parts)
            like = opened.is_message or _LIKE_A_MESSAGE.search(text)
            yield Broken(opened.line, why, cut) if like else Text(opened.line, (opened.prefix + text)[:_PREFIX])
