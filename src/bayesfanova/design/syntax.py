"""From a formula's text to a tree and back. One grammar serves the terms and the arithmetic inside calls."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

from bayesfanova._errors import InputError

CONSTANTS = {"True": True, "False": False, "None": None}
COMPARISONS = ("==", "!=", "<=", ">=", "<", ">")
_NAME = r"[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|(?P<name>{_NAME}|`[^`]+`)"
    r"|(?P<symbol>%in%|\*\*|\|\||//|[=!<>]=|\S)"
)


@dataclass(frozen=True)
class Node:
    """A part of a formula. ``place`` is where it stands in the text, for error messages."""

    kind: Literal["name", "number", "constant", "operator", "call", "keyword"]
    text: str
    children: tuple[Node, ...] = ()
    place: int = field(default=0, compare=False)

    def walk(self) -> Iterator[Node]:
        yield self
        for child in self.children:
            yield from child.walk()

    def applies(self, *operators: str) -> bool:
        return self.kind == "operator" and self.text in operators


@dataclass(frozen=True)
class Grammar:
    """How tightly each operator holds its left operand, a sign its operand, and a power its exponent."""

    binding: Mapping[str, int]
    sign: int
    exponent: int


_LOOSE = {"|": 1, "||": 1} | dict.fromkeys(COMPARISONS, 2)
R = Grammar(_LOOSE | {"+": 3, "-": 3, "*": 4, "/": 4, "%in%": 5, ":": 6, "**": 8}, sign=7, exponent=7)


def misread(text: str, place: int, problem: str) -> InputError:
    """The error for a formula that goes wrong at ``place``."""
    shown = re.sub(r"\s", " ", text)
    return InputError(
        f"Cannot read the formula at character {place + 1}: {problem}\n  {shown}\n  {' ' * place}^"
    )


class Parser:
    """Reads expressions by precedence climbing."""

    def __init__(self, text: str, grammar: Grammar = R, start: int = 0) -> None:
        self._text = text
        self._grammar = grammar
        self._tokens = _TOKEN.finditer(text, start)
        self._advance()

    def whole(self) -> Node:
        """One expression that takes up all of the text."""
        node = self.expression()
        if self._token == ")":
            raise self._error("this ')' closes nothing.")
        if self._token:
            raise self._error(
                f"{self._token!r} cannot stand here. Join terms with + or *, as in 'group * C(time) + (1|subject)', "
                "and put backticks around names that contain spaces."
            )
        return node

    def expression(self, above: int = 0) -> Node:
        """The longest expression whose operators bind more tightly than ``above``."""
        node = self._operand()
        while (binding := self._grammar.binding.get(self._token, 0)) > above:
            operator, place = self._token, self._place
            self._advance()
            right = self.expression(self._grammar.exponent if operator == "**" else binding)
            node = Node("operator", operator, (node, right), place)
        return node

    def _operand(self) -> Node:
        kind, token, place = self._kind, self._token, self._place
        if kind not in ("name", "number") and token not in ("+", "-", "(", "{"):
            raise self._error(
                f"a term is missing before {token!r}." if token else "a term is missing at the end."
            )
        self._advance()
        if kind == "number":
            return Node("number", str(int(token) if token.isdecimal() else float(token)), place=place)
        if token in ("+", "-"):
            return Node("operator", token, (self.expression(self._grammar.sign),), place)
        if token == "(":
            return self._enclosed(")")
        if token == "{":
            return Node("call", "I", (self._enclosed("}"),), place)
        if token in CONSTANTS:
            return Node("constant", token, place=place)
        if self._take("("):
            return Node("call", token, self._arguments(), place)
        if self._token == "[":
            raise self._error(
                f"{token}[...] is not supported. Name the column alone, and ask for a contrast."
            )
        return Node("name", token.strip("`"), place=place)

    def _enclosed(self, closing: str) -> Node:
        node = self.expression()
        self._expect(closing)
        return node

    def _arguments(self) -> tuple[Node, ...]:
        arguments = [self._argument()]
        while self._take(","):
            arguments.append(self._argument())
        self._expect(")")
        return tuple(sorted(arguments, key=lambda node: node.kind == "keyword"))

    def _argument(self) -> Node:
        node = self.expression()
        if node.kind != "name" or not self._take("="):
            return node
        value = self.expression()
        if value.kind == "name" and value.text in ("TRUE", "FALSE"):
            value = Node("constant", value.text.title())
        return Node("keyword", node.text, (value,), node.place)

    def _advance(self) -> None:
        match = next(self._tokens, None)
        self._kind = match.lastgroup if match else None
        self._place = match.start() if match else len(self._text)
        self._token: str = match[0] if match else ""
        if self._token == "^":
            self._token = "**"

    def _take(self, token: str) -> bool:
        found = self._token == token
        if found:
            self._advance()
        return found

    def _expect(self, token: str) -> None:
        if not self._take(token):
            raise self._error(f"{token!r} is expected here.")

    def _error(self, problem: str) -> InputError:
        return misread(self._text, self._place, problem)


def quoted(name: str) -> str:
    """A column's name as a formula must write it."""
    return name if re.fullmatch(_NAME, name) and name not in CONSTANTS else f"`{name}`"


def _binding(node: Node) -> int:
    if node.kind != "operator":
        return 9
    return R.sign if len(node.children) == 1 else R.binding[node.text]


def write(node: Node, *, backticks: bool = True, parentheses: bool = True) -> str:
    """The one spelling of a tree. With backticks and parentheses it reads back as the same tree."""

    def part(child: Node, least: int = 0) -> str:
        text = write(child, backticks=backticks, parentheses=parentheses)
        return f"({text})" if parentheses and _binding(child) < least else text

    if node.kind == "name" and backticks:
        return quoted(node.text)
    if node.kind == "call":
        return f"{node.text}({', '.join(map(part, node.children))})"
    if node.kind == "keyword":
        return f"{node.text}={part(node.children[0])}"
    if node.kind != "operator":
        return node.text
    if len(node.children) == 1:
        return node.text + part(node.children[0], R.sign)
    left, right = node.children
    binding = _binding(node)
    if node.text == "**":
        return f"{part(left, binding + 1)} ** {part(right, R.sign)}"
    return f"{part(left, binding)} {node.text} {part(right, binding + 1)}"


def unwrapped(node: Node) -> Node:
    """The column inside C(), or else the node itself."""
    return node.children[0] if node.kind == "call" and node.text == "C" else node


def write_term(variables: tuple[Node, ...]) -> str:
    return ":".join(map(write, variables)) or "1"


def _variables(node: Node) -> tuple[Node, ...]:
    if node.applies(":"):
        return _variables(node.children[0]) + _variables(node.children[1])
    return () if node.kind == "number" else (node,)


def read_term(text: str) -> tuple[Node, ...]:
    """The variables of an expanded term, such as "a:log(x)"; none for "1"."""
    return _variables(Parser(text).whole())


def read_random_term(text: str) -> tuple[tuple[Node, ...], tuple[str, ...]]:
    """The variables and the grouping columns of an expanded random term, such as "x|g:a"."""
    term, group = Parser(text).whole().children
    return _variables(term), tuple(node.text for node in _variables(group))
