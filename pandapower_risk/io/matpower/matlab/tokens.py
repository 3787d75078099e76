"""MATLAB text as tokens. The spaces that part a matrix's entries become commas, and its line ends semicolons."""

from __future__ import annotations

import re
from array import array
from typing import Any, NamedTuple

from .limits import Refusal
from .syntax import Block

# MATPOWER's largest case, of 82,000 buses, has under half a million. A block counts as one.
_MOST_TOKENS = 3_000_000
_KEYWORDS = frozenset(
    (
        *("function", "if", "elseif", "else", "for", "end", "return", "break", "continue"),
        *("while", "switch", "case", "otherwise", "try", "catch", "global", "persistent", "parfor"),
    )
)
_OCTAVE = {"endif": "end", "endfor": "end", "endfunction": "end", "!=": "~="}
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_ENDS_A_VALUE = frozenset(("number", "name", "text", ")", "]", "}", "'", ".'"))
_STARTS_A_VALUE = frozenset(("number", "name", "text", "(", "[", "{", "~", "@"))

_TOKEN = re.compile(
    r"""(?P<space>[ \t\f\xa0]+|\.\.\..*\n)
    |(?P<comment>[%\#].*)
    |(?P<number>(?:\d+(?:\.(?![*/\\^']|\.\.)\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?)
    |(?P<name>[A-Za-z]\w*)
    |(?P<symbol>\.[*/^']|[=~!<>]=|&&|\|\||[-+*/^<>=&|~:,;.@()\[\]{}'"\n])""",
    re.VERBOSE | re.ASCII,
)
_TEXT = {quote: re.compile(f"(?:{quote}[^{quote}\n]*{quote})+") for quote in "'\""}
_BLOCK_MARK = re.compile(r"(?m)^[ \t]*[%#]([{}])[ \t]*$")
_PLAIN_ROW = re.compile(r"([-+\d.eE \t,]*)([-+\w. \t,]*)(?:;?[ \t]*(?:%.*)?(\n)|;)?", re.ASCII)
_PLAIN_WORD = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)|-?[A-Za-z]\w*", re.ASCII)
_NO_ENTRY = re.compile(r"(?:^|,)[ \t]*,")


class Token(NamedTuple):
    """`kind` is number, name, text, block, row (of numbers and names) or eof, or else the keyword or symbol itself."""

    kind: str
    value: Any
    line: int


def tokenize(text: str) -> list[Token]:
    return _Scanner(_without_block_comments(text.replace("\r\n", "\n").replace("\r", "\n") + "\n")).scan()


def _without_block_comments(text: str) -> str:
    if "%{" not in text and "#{" not in text:
        return text
    kept, depth, start = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            if not depth:
                kept.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if not depth:
                kept.append("\n" * text.count("\n", start, mark.end()))
                start = mark.end()
    if depth:
        raise Refusal("this block comment is never closed", text.count("\n", 0, start) + 1)
    return "".join(kept) + text[start:]


def _plain_entries(numeric: str, rest: str) -> array[float] | list[float | str] | None:
    """A row of only numbers and names, or None where it takes the full grammar."""
    row = numeric + rest
    if "," in row and _NO_ENTRY.search(row):
        return None
    words = row.replace(",", " ").split()
    if not rest:
        try:
            return array("d", map(float, words))
        except ValueError:
            pass
    entries: list[float | str] = []
    for word in words:
        found = _PLAIN_WORD.fullmatch(word)
        if not found or word in _KEYWORDS:
            return None
        entries.append(float(word) if found[1] else word)
    return entries


class _Scanner:
    def __init__(self, text: str) -> None:
        self._text, self._at, self._line = text, 0, 1
        self._tokens = [Token(";", None, 1)]
        self._open: list[Token] = []

    def scan(self) -> list[Token]:
        spaced = False
        while self._at < len(self._text):
            found = _TOKEN.match(self._text, self._at)
            if not found:
                raise Refusal(f"the character {self._text[self._at]!r} is not understood", self._line)
            self._at = found.end()
            if found.lastgroup in ("space", "comment"):
                self._line += found[0].endswith("\n")
                spaced = True
            else:
                self._take(found, spaced)
                spaced = False
        if self._open:
            raise Refusal(f"this {self._open[-1].kind} is never closed", self._open[-1].line)
        return [*self._tokens, Token("eof", None, self._line - 1)]

    def _add(self, kind: str, value: Any = None) -> None:
        if len(self._tokens) > _MOST_TOKENS:
            raise Refusal("the file is longer than a case file may be", self._line)
        self._tokens.append(Token(kind, value, self._line))

    def _take(self, found: re.Match[str], spaced: bool) -> None:
        in_list = bool(self._open) and self._open[-1].value == "list"
        previous = self._tokens[-1]
        after_value = previous.kind in _ENDS_A_VALUE or (previous.kind == "end" and bool(self._open))
        parted = in_list and spaced and after_value
        kind, value = self._classify(found, transposes=after_value and not parted)
        is_sign = kind in ("+", "-") and self._text[self._at] not in " \t"
        if parted and (kind in _STARTS_A_VALUE or kind == "end" or is_sign):
            self._add(",")
        if kind == "\n":
            self._add(";", kind)
            self._line += 1
        elif kind in _CLOSING:
            is_index = kind == "(" or (after_value and not parted)
            self._add(kind, "index" if is_index else "list")
            self._open.append(self._tokens[-1])
        else:
            if kind in _CLOSING.values() and (not self._open or _CLOSING[self._open.pop().kind] != kind):
                raise Refusal(f"this {kind} closes nothing", self._line)
            self._add(kind, value)
        if kind in ("[", ";", "\n") and self._open and self._open[-1].kind == "[":
            self._take_plain_rows()

    def _classify(self, found: re.Match[str], transposes: bool) -> tuple[str, Any]:
        word = found[0]
        if found.lastgroup == "number":
            return "number", float(word.lower().replace("d", "e"))
        if found.lastgroup == "name":
            # A keyword can name a field, as in mpc.if.
            reserved = (word in _KEYWORDS or word in _OCTAVE) and self._tokens[-1].kind != "."
            return (_OCTAVE.get(word, word), None) if reserved else ("name", word)
        if word == '"' or (word == "'" and not transposes):
            text = _TEXT[word].match(self._text, found.start())
            if not text:
                raise Refusal("this text lacks its closing quote", self._line)
            self._at = text.end()
            return "text", text[0][1:-1].replace(word * 2, word)
        return _OCTAVE.get(word, word), None

    def _add_numbers(self, row: array[float]) -> None:
        last = self._tokens[-1]
        if last.kind == "block" and last.value.width == len(row):
            last.value.numbers.extend(row)
        else:
            self._add("block", Block(row, len(row)))

    def _take_plain_rows(self) -> None:
        """Nearly all of a case file is such rows, and a token for each number would take ten times as long."""
        while True:
            found = _PLAIN_ROW.match(self._text, self._at)
            assert found, "every part of the pattern is optional"
            ended = found.end() > found.end(2) or self._text.startswith("]", found.end())
            entries = _plain_entries(found[1], found[2]) if ended and found[0] else None
            if entries is None:
                return
            if isinstance(entries, list):
                self._add("row", entries)
            elif entries:
                self._add_numbers(entries)
            self._at = found.end()
            self._line += bool(found[3])
