"""Tokens become statements, by recursive descent."""

from __future__ import annotations

from collections.abc import Callable

from .limits import Refusal
from .syntax import (
    Assignment,
    Clear,
    Colon,
    End,
    Expression,
    Field,
    For,
    If,
    Index,
    Jump,
    Matrix,
    Name,
    Operation,
    Program,
    Row,
    Statement,
)
from .tokens import Token, tokenize

# From the loosest to the tightest. Signs, powers and transposes bind tighter still.
_LEVELS = (
    ("||",),
    ("&&",),
    ("|",),
    ("&",),
    ("==", "~=", "<", "<=", ">", ">="),
    (":",),
    ("+", "-"),
    ("*", "/", ".*", "./"),
)
_PRECEDENCE = {symbol: level for level, symbols in enumerate(_LEVELS) for symbol in symbols}
_SIGNS = ("-", "+", "~")
_ENDS_A_BLOCK = ("end", "else", "elseif", "function", "eof")


def parse(text: str) -> Program:
    parser = _Parser(tokenize(text))
    try:
        return parser.program()
    except RecursionError:
        raise Refusal("this is nested too deeply", parser.next.line) from None


def _plain_entry(entry: float | str, line: int) -> Expression:
    if isinstance(entry, float):
        return entry
    return Operation("-", (Name(entry[1:], line),)) if entry[0] == "-" else Name(entry, line)


class _Parser:
    def __init__(self, tokens: list[Token]) -> None:
        self._tokens, self._at = tokens, 0
        self._loops = self._subscripts = 0

    @property
    def next(self) -> Token:
        return self._tokens[self._at]

    def _accept(self, *kinds: str) -> Token | None:
        token = self._tokens[self._at]
        if token.kind not in kinds:
            return None
        self._at += 1
        return token

    def _expect(self, *kinds: str) -> Token:
        token = self._accept(*kinds)
        if token is None:
            raise self._unexpected()
        return token

    def _unexpected(self) -> Refusal:
        kind, value, line = self.next
        if kind == "eof" or (kind, value) == (";", "\n"):
            return Refusal("the statement is not complete", line)
        return Refusal(
            f"{value if kind in ('name', 'number', 'text') else kind!r} is not understood here", line
        )

    def _skip_separators(self) -> None:
        while self._accept(";", ","):
            pass

    def program(self) -> Program:
        self._skip_separators()
        is_function = self._accept("function")
        outputs = self._header() if is_function else ()
        body = self._block()
        if is_function and self._accept("end"):
            self._skip_separators()
        if self.next.kind == "function":
            raise Refusal("a function may only open the file", self.next.line)
        self._expect("eof")
        return Program(outputs, body)

    def _header(self) -> tuple[str, ...]:
        line = self.next.line
        outputs = self._targets() if self.next.kind == "[" else (self._primary(),)
        names = tuple(output.name for output in outputs if isinstance(output, Name))
        if not names or len(names) < len(outputs) or not self._accept("="):
            raise Refusal("the function must return its data, as in 'function mpc = name'", line)
        # The function's name, which may be that of any file, and its parameters, to which nothing is passed.
        while self._accept("name", "number", "-", "."):
            pass
        if self._accept("("):
            while self._accept("name", ",", "~"):
                pass
            self._expect(")")
        self._expect(";", ",")
        return names

    def _block(self) -> list[Statement]:
        body = []
        self._skip_separators()
        while self.next.kind not in _ENDS_A_BLOCK:
            body.append(self._statement())
            if self.next.kind not in _ENDS_A_BLOCK:
                self._expect(";", ",")
            self._skip_separators()
        return body

    def _statement(self) -> Statement:
        kind, value, line = self.next
        if self._accept("if"):
            return self._if(line)
        if self._accept("for"):
            return self._for(line)
        if self._accept("return", *(("break", "continue") if self._loops else ())):
            return Jump(kind, line)
        if (kind, value) == ("name", "clear") and self._tokens[self._at + 1].kind in ("name", ";", ","):
            words = []
            while word := self._accept("name"):
                words.append(word.value)
            return Clear(tuple(words[1:]), line)
        targets = self._targets() if kind == "[" else (self._expression(),)
        if kind == "[" or self.next.kind == "=" or targets[0] is None:
            self._expect("=")
            return Assignment(targets, self._expression(), line)
        return Assignment((), targets[0], line)

    def _if(self, line: int) -> If:
        condition, body = self._expression(), self._block()
        if branch := self._accept("elseif"):
            return If(condition, body, [self._if(branch.line)], line)
        otherwise = self._block() if self._accept("else") else []
        self._end("if", line)
        return If(condition, body, otherwise, line)

    def _for(self, line: int) -> For:
        bracketed = self._accept("(")
        variable = self._expect("name").value
        self._expect("=")
        values = self._expression()
        if bracketed:
            self._expect(")")
        self._loops += 1
        body = self._block()
        self._loops -= 1
        self._end("for", line)
        return For(variable, values, body, line)

    def _end(self, keyword: str, line: int) -> None:
        if self.next.kind == "eof":
            raise Refusal(f"this {keyword} has no end", line)
        self._expect("end")

    def _targets(self) -> tuple[Expression | None, ...]:
        self._expect("[")
        targets: list[Expression | None] = []
        while not targets or not self._accept("]"):
            if row := self._accept("row"):
                targets += [_plain_entry(entry, row.line) for entry in row.value]
            else:
                targets.append(None if self._accept("~") else self._subscripted())
                self._accept(",")
        return tuple(targets)

    def _expression(self, loosest: int = 0) -> Expression:
        left = self._signed(self._power)
        while (level := _PRECEDENCE.get(self.next.kind, -1)) >= loosest:
            symbol = self._expect(self.next.kind).kind
            operands = [left, self._expression(level + 1)]
            if symbol == ":" and self._accept(":"):
                operands.append(self._expression(level + 1))
            left = Operation(symbol, tuple(operands))
        return left

    def _signed(self, operand: Callable[[], Expression]) -> Expression:
        sign = self._accept(*_SIGNS)
        return Operation(sign.kind, (self._signed(operand),)) if sign else operand()

    def _power(self) -> Expression:
        left = self._subscripted()
        while token := self._accept("^", ".^", "'", ".'"):
            if token.kind.endswith("^"):
                left = Operation(token.kind, (left, self._signed(self._subscripted)))
            else:
                left = Operation("'", (left,))
        return left

    def _subscripted(self) -> Expression:
        is_name = self.next.kind == "name"
        value = self._primary()
        while is_name and (token := self._accept(".", "(", "{")):
            if token.kind == ".":
                value = Field(value, self._expect("name").value)
            else:
                value = Index(value, self._arguments(")" if token.kind == "(" else "}"), token.kind == "{")
        return value

    def _arguments(self, closing: str) -> tuple[Expression, ...]:
        arguments: list[Expression] = []
        self._subscripts += 1
        while not self._accept(closing):
            if arguments:
                self._expect(",")
            arguments.append(Colon() if self._accept(":") else self._expression())
        self._subscripts -= 1
        return tuple(arguments)

    def _primary(self) -> Expression:
        if self._subscripts and self._accept("end"):
            return End()
        token = self._expect("number", "text", "name", "(", "[", "{")
        if token.kind == "name":
            return Name(token.value, token.line)
        if token.kind == "(":
            inner = self._expression()
            self._expect(")")
            return inner
        if token.kind in ("[", "{"):
            return Matrix(self._rows("]" if token.kind == "[" else "}"), token.kind == "{")
        return token.value

    def _rows(self, closing: str) -> list[Row]:
        rows = []
        while not self._accept(closing):
            _, plain, line = self.next
            if self._accept("block"):
                rows.append(Row(plain, line))
            elif self._accept("row"):
                rows.append(Row([_plain_entry(entry, line) for entry in plain], line))
            elif not self._accept(";"):
                rows.append(Row(self._entries(closing), line))
        return rows

    def _entries(self, closing: str) -> list[Expression]:
        entries = []
        while self.next.kind not in (";", closing):
            entries.append(self._expression())
            if self.next.kind not in (";", closing):
                self._expect(",")
        return entries
