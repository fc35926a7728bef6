"""Parse tokens into nested tuples that start with their kind and, for statements, their line."""

from typing import Any

from rvsim.inputs.grids.matlab.tokens import NotUnderstood, Token, tokens

Node = tuple[Any, ...]

_LEVELS = ("||", "&&", "|", "&", "== ~= < <= > >=", ":", "+ -", "* / .* ./")
_STRENGTH = {sign: level for level, signs in enumerate(_LEVELS) for sign in signs.split()}
_SEPARATORS = (";", ",", "\n")
_BLOCK_ENDS = {"end", "endif", "endfor", "endfunction", "else", "elseif", "function"}
_WITHOUT_EFFECT = {"clc", "format", "close"}


class Parser:
    """A recursive-descent parser of the MATLAB that case files use."""

    def __init__(self, text: str) -> None:
        self._tokens, self._at = list(tokens(text)), 0
        self._in_brackets = False

    def file(self) -> tuple[list[str], list[Node]]:
        """Return the function's outputs (none for a script) and its statements."""
        self._skip_separators()
        outputs = []
        if self._word() == "function":
            header = self._rest_of_line()[1:]
            kinds = [token.kind for token in header]
            named = header[: kinds.index("=")] if "=" in kinds else []
            outputs = [token.value for token in named if token.kind == "name"]
        try:
            body = self._block()
        except RecursionError:
            raise NotUnderstood("this is nested too deeply", self._peek().line) from None
        if outputs and self._word() in ("end", "endfunction"):
            self._take()
            self._skip_separators()
        if self._peek().kind != "eof" and self._word() != "function":
            raise self._unexpected()
        return outputs, body

    def _peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._at + ahead, len(self._tokens) - 1)]

    def _word(self) -> str:
        return str(self._peek().value) if self._peek().kind == "name" else ""

    def _take(self, kind: str | None = None) -> Token:
        token = self._peek()
        if token.kind == "eof" or kind not in (None, token.kind):
            raise self._unexpected()
        self._at += 1
        return token

    def _unexpected(self) -> NotUnderstood:
        token = self._peek()
        if token.kind == "eof":
            return NotUnderstood("the file ends in the middle of a statement", token.line)
        what = {"value": "a value", "\n": "the end of the line"}.get(token.kind, repr(token.value))
        return NotUnderstood(f"{what} is not understood here", token.line)

    def _skip_separators(self) -> None:
        while self._peek().kind in _SEPARATORS:
            self._at += 1

    def _rest_of_line(self) -> list[Token]:
        start = self._at
        while self._peek().kind not in ("\n", ";", "eof"):
            self._at += 1
        return self._tokens[start : self._at]

    def _block(self) -> list[Node]:
        body: list[Node] = []
        while True:
            self._skip_separators()
            if self._peek().kind == "eof" or self._word() in _BLOCK_ENDS:
                return body
            # Clearing is harmless only while there is nothing to clear.
            idle = self._word() in _WITHOUT_EFFECT or (self._word() == "clear" and not body)
            if idle and self._peek(1).kind in ("name", *_SEPARATORS):
                while self._peek().kind == "name":
                    self._take()
                continue
            body.append(self._statement())
            if self._peek().kind not in (*_SEPARATORS, "eof") and self._word() not in _BLOCK_ENDS:
                raise self._unexpected()

    def _statement(self) -> Node:
        line, word = self._peek().line, self._word()
        if word in ("while", "switch", "try", "global"):
            raise NotUnderstood(f"{word!r} is not worked out; save the case with savecase", line)
        if word == "if":
            return self._closed(self._if())
        if word == "for":
            self._take()
            name = self._take("name").value
            self._take("=")
            return self._closed(("for", line, name, self._expression(), self._block()))
        left = self._expression()
        if self._peek().kind != "=":
            return ("do", line, left)
        self._take()
        return ("assign", line, left, self._expression())

    def _if(self) -> Node:
        line = self._take().line
        condition, body, otherwise = self._expression(), self._block(), []
        if self._word() == "elseif":
            otherwise = [self._if()]
        elif self._word() == "else":
            self._take()
            otherwise = self._block()
        return ("if", line, condition, body, otherwise)

    def _closed(self, statement: Node) -> Node:
        if self._word() not in ("end", "endif", "endfor"):
            raise NotUnderstood(f"this {statement[0]!r} has no 'end'", statement[1])
        self._take()
        return statement

    def _expression(self, weakest: int = 0) -> Node:
        left = self._signed(powers=True)
        while (level := _STRENGTH.get(self._peek().kind, -1)) >= weakest:
            token = self._peek()
            starts_element = token.kind in "+-" and token.spaced and not self._peek(1).spaced
            if self._in_brackets and starts_element:  # [1 -2] has two elements
                break
            self._take()
            right = self._expression(level + 1)
            if token.kind != ":":
                left = ("binary", token.kind, left, right)
            elif self._peek().kind == ":":
                self._take()
                left = ("call", "colon", [left, right, self._expression(level + 1)])
            else:
                left = ("call", "colon", [left, right])
        return left

    def _signed(self, powers: bool) -> Node:
        """Parse powers, which bind more tightly than a leading sign and associate to the left."""
        if name := {"-": "uminus", "+": "double", "~": "not"}.get(self._peek().kind):
            self._take()
            return ("call", name, [self._signed(powers)])
        node = self._selected()
        while powers and self._peek().kind in ("^", ".^"):
            node = ("binary", self._take().kind, node, self._signed(powers=False))
        return node

    def _selected(self) -> Node:
        node = self._atom()
        while not (self._in_brackets and self._peek().spaced):
            kind = self._peek().kind
            if kind not in (".", "(", "{", "'", ".'"):
                break
            self._take()
            if kind == ".":
                node = ("field", node, self._take("name").value)
            elif kind in "({":
                node = ("index", node, self._arguments(")" if kind == "(" else "}"), kind == "{")
            else:
                node = ("call", "transpose", [node])
        return node

    def _atom(self) -> Node:
        if self._peek().kind not in ("value", "name", "(", "[", "{"):
            raise self._unexpected()
        token = self._take()
        if token.kind in ("value", "name"):
            return (token.kind, token.value)
        if token.kind != "(":
            return self._rows(token)
        inside = self._arguments(")")
        if len(inside) != 1:
            raise NotUnderstood("brackets must hold one value", token.line)
        return inside[0]

    def _arguments(self, closing: str) -> list[Node]:
        outside, self._in_brackets = self._in_brackets, False
        found: list[Node] = []
        while self._peek().kind != closing:
            if found:
                self._take(",")
            found.append(("all", self._take()) if self._peek().kind == ":" else self._expression())
        self._take()
        self._in_brackets = outside
        return found

    def _rows(self, opening: Token) -> Node:
        """Parse a matrix or a cell array into (line, elements) for each row."""
        outside, self._in_brackets = self._in_brackets, True
        closing = "]" if opening.kind == "[" else "}"
        rows: list[tuple[int, list[Node]]] = []
        fresh = True
        while (token := self._peek()).kind != closing:
            if token.kind in ("eof", "="):
                raise NotUnderstood(f"this {opening.kind!r} is never closed", opening.line)
            if token.kind in (";", "\n"):
                fresh = True
                self._take()
                continue
            if fresh:
                rows.append((token.line, []))
                fresh = False
            if token.kind == "~" and self._peek(1).kind in (",", "]"):  # an unwanted output
                rows[-1][1].append(("name", self._take().kind))
            else:
                rows[-1][1].append(self._expression())
            if self._peek().kind == ",":
                self._take()
            elif self._peek().kind == "value" and not self._peek().spaced:  # such as 1.0.5
                raise self._unexpected()
        self._take()
        self._in_brackets = outside
        return ("table" if closing == "]" else "cells", rows)
