"""A formula as a list of terms, by R's term algebra and lme4's bars."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

from bayesfanova._errors import InputError, worded
from bayesfanova.design.smooth import is_smooth, parts_of
from bayesfanova.design.syntax import (
    COMPARISONS,
    Node,
    Parser,
    misread,
    quoted,
    read_random_term,
    read_term,
    unwrapped,
    write_term,
)

Product = tuple[Node, ...]


@dataclass(frozen=True)
class Formula:
    """A formula with its terms expanded, so that it means the same to every later version.

    Attributes
    ----------
    text : str
        As it was typed.
    fixed : tuple of str
        Such as ``("1", "a", "C(b)", "a:C(b)")``, where "1" is the intercept.
    random : tuple of str
        Such as ``("1|g", "x|g")``.
    blocks : tuple of int
        For each random term; those with one number are correlated.
    names : tuple of (str, str)
        Expressions that a saved fit knows under another name, each with that name.
    """

    text: str
    fixed: tuple[str, ...]
    random: tuple[str, ...] = ()
    blocks: tuple[int, ...] = ()
    names: tuple[tuple[str, str], ...] = ()

    def __str__(self) -> str:
        return self.text

    @property
    def columns(self) -> list[str]:
        """The names that it mentions."""
        random = [read_random_term(term) for term in self.random]
        variables = [node for term in self.fixed for node in read_term(term)]
        variables += [node for slope, _ in random for node in slope]
        names = [part.text for node in variables for part in node.walk() if part.kind == "name"]
        return list(dict.fromkeys(names + [name for _, group in random for name in group]))

    def to_json(self) -> dict[str, object]:
        """The formula as plain lists, strings and numbers."""
        return {
            "text": self.text,
            "fixed": list(self.fixed),
            "random": list(self.random),
            "blocks": list(self.blocks),
            "names": [list(pair) for pair in self.names],
        }

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Formula:
        """The inverse of `to_json`."""
        return cls(
            text=content["text"],
            fixed=tuple(content["fixed"]),
            random=tuple(content["random"]),
            blocks=tuple(content["blocks"]),
            names=tuple((expression, name) for expression, name in content["names"]),
        )

    def without_random(self, as_fixed: bool) -> Formula | None:
        """The formula with its random intercepts as fixed factors, or dropped; None if it has random slopes."""
        if not self.random:
            return self
        fixed = dict.fromkeys(self.fixed)
        for slope, group in map(read_random_term, self.random):
            if slope:
                return None
            if as_fixed:
                fixed[":".join(f"C({quoted(name)})" for name in group)] = None
        written = [term for term in fixed if term != "1"]
        if "1" not in fixed:
            written.insert(0, "0")
        return Formula(" + ".join(written) or "1", tuple(fixed), names=self.names)


@dataclass(frozen=True)
class _Random:
    term: Product
    group: Product
    block: tuple[int, ...]

    @property
    def key(self) -> tuple[frozenset[Node], frozenset[Node]]:
        return _key(self.term), frozenset(self.group)


@dataclass(frozen=True)
class _Sum:
    """What a part of a formula stands for. ``intercept`` is None where it says nothing about one."""

    terms: tuple[Product, ...] = ()
    intercept: bool | None = None
    random: tuple[_Random, ...] = ()

    @property
    def with_intercept(self) -> tuple[Product, ...]:
        ordered = tuple(sorted(self.terms, key=len))
        return ordered if self.intercept is False else ((), *ordered)


def _key(term: Product) -> frozenset[Node]:
    return frozenset(map(unwrapped, term))


def _distinct(terms: Iterable[Product]) -> tuple[Product, ...]:
    return tuple({frozenset(term): term for term in terms}.values())


def multiply(terms: Iterable[Product]) -> Product:
    """The interaction of terms, in which no variable comes twice."""
    return tuple(dict.fromkeys(variable for term in terms for variable in term))


class _Algebra:
    """Expands a tree. It keeps the text in order to point at mistakes."""

    def __init__(self, text: str) -> None:
        self._text = text

    def expand(self, node: Node) -> _Sum:
        if is_smooth(node):
            line, bends, by = parts_of(self._variable(node))
            alone = ((Node("call", "I", (line,)) if line.kind == "operator" else line,), (bends,))
            others = () if by is None else self.expand(by).terms
            crossed = (multiply([term, other]) for term in alone for other in others)
            return _Sum(_distinct([*alone, *others, *crossed]))
        if node.kind in ("name", "call"):
            return _Sum(terms=((self._variable(node),),))
        if node.kind == "number" and float(node.text) in (0, 1):
            return _Sum(intercept=float(node.text) == 1)
        if node.kind != "operator" or node.applies(*COMPARISONS):
            raise self._error(node, f"{node.text} is no term. Arithmetic goes inside I(), as in I(2 * x).")
        if node.applies("|", "||"):
            return self._bar(node)
        if node.applies("**"):
            return self._power(node)
        if node.applies("+", "-"):
            return self._sum(node)
        return self._product(node)

    def _variable(self, node: Node) -> Node:
        if unwrapped(node) is not node and [child.kind for child in node.children] != ["name"]:
            raise self._error(node, "C() takes one column name, as in C(subject).")
        for part in node.walk():
            if part.applies(":", "%in%", "|", "||"):
                raise self._error(part, f"{part.text!r} has no meaning inside {node.text}(). Is a + missing?")
        return node

    def _sum(self, node: Node) -> _Sum:
        signed = len(node.children) == 1
        left = _Sum() if signed else self.expand(node.children[0])
        right = self.expand(node.children[-1])
        adding = node.text == "+"
        intercept = left.intercept if right.intercept is None else right.intercept == adding
        if adding:
            return _Sum(_distinct(left.terms + right.terms), intercept, left.random + right.random)
        if signed and (right.terms or right.random):
            raise self._error(node, "there is nothing before this '-' to take a term from.")
        removed = {*map(_key, right.terms), *(term.key for term in right.random)}
        terms = tuple(term for term in left.terms if _key(term) not in removed)
        return _Sum(terms, intercept, tuple(term for term in left.random if term.key not in removed))

    def _operand(self, node: Node, side: int) -> _Sum:
        operand = self.expand(node.children[side])
        if operand.random:
            raise self._error(node, "a random effect can only be added, as in 'group + (1|subject)'.")
        if not operand.terms:
            raise self._error(node, "this operator needs a variable on each side.")
        return operand

    def _product(self, node: Node) -> _Sum:
        left, right = self._operand(node, 0), self._operand(node, 1)
        if node.text == "/":
            terms = [*left.terms, *(multiply([*left.terms, term]) for term in right.terms)]
        elif node.text == "%in%":
            terms = [multiply([term, *right.terms]) for term in left.terms]
        else:
            terms = [multiply([first, second]) for first in left.terms for second in right.terms]
        if node.text == "*":
            terms = [*left.terms, *right.terms, *terms]
        return _Sum(_distinct(terms), left.intercept if right.intercept is None else right.intercept)

    def _power(self, node: Node) -> _Sum:
        base, exponent = self._operand(node, 0), node.children[1]
        if exponent.kind != "number" or not exponent.text.isdecimal() or exponent.text == "0":
            raise self._error(
                exponent, "the order of interactions must be 1, 2, 3, ... For a power write I(x^2)."
            )
        orders = range(1, min(int(exponent.text), len(base.terms)) + 1)
        terms = (multiply(chosen) for order in orders for chosen in combinations(base.terms, order))
        return replace(base, terms=_distinct(terms))

    def _bar(self, node: Node) -> _Sum:
        effects = self.expand(node.children[0])
        if effects.random or not effects.with_intercept:
            raise self._error(
                node, "before the bar go 1 or fixed terms, as in (1|subject) or (speed|subject)."
            )
        random = []
        for g, group in enumerate(self._operand(node, 1).terms):
            columns = multiply([(self._grouping_column(variable),) for variable in group])
            for t, term in enumerate(effects.with_intercept):
                random.append(_Random(term, columns, (node.place, g, t if node.text == "||" else 0)))
        return _Sum(random=tuple(random))

    def _grouping_column(self, node: Node) -> Node:
        if node.kind == "call" and node.text in ("C", "I", "factor", "as.factor") and len(node.children) == 1:
            node = node.children[0]
        if node.kind != "name":
            raise self._error(node, "after the bar go column names, as in (1|clinic/subject).")
        return node

    def _error(self, node: Node, problem: str) -> InputError:
        return misread(self._text, node.place, problem)


def _merged(terms: tuple[_Random, ...]) -> list[_Random]:
    """Each term once, and each group in one spelling. Blocks that share a term become one."""
    groups: dict[frozenset[Node], Product] = {}
    first: dict[object, _Random] = {}
    blocks = {term.block: term.block for term in terms}
    for term in terms:
        group = groups.setdefault(frozenset(term.group), term.group)
        earlier = first.setdefault(term.key, replace(term, group=group))
        old, new = blocks[term.block], blocks[earlier.block]
        blocks = {key: new if block == old else block for key, block in blocks.items()}
    return [replace(term, block=blocks[term.block]) for term in first.values()]


def _binomial_advice(trials: str = "total") -> str:
    python = f"WFMM(..., family='binomial', trials={trials if trials.isdigit() else repr(trials)})"
    return f"use {worded(python, f'--family binomial --trials {trials}')}."


def split_response(text: str) -> tuple[list[str], str]:
    """The names on the left of a ~, as in "hip + knee ~ group" or "cbind(hip, knee) ~ group", and the rest."""
    parts = re.fullmatch(r"((?:`[^`]*`|[^`~])*?)\s*~\s*(.*)", text.strip(), re.S)
    if parts is None or not parts[1]:
        return [], text
    if brms := re.fullmatch(r"(.*?)\s*\|\s*trials\((.*)\)", parts[1]):
        raise InputError(f"Write {f'{brms[1]} ~ {parts[2]}'!r}, and {_binomial_advice(brms[2])}")
    name, left = r"`[^`]+`|[^\s`+,()*/^-]+", re.sub(r"^cbind\((.*)\)$", r"\1", parts[1])
    if not re.fullmatch(rf"\s*({name})(\s*[+,]\s*({name}))*\s*", left):
        if left != parts[1]:
            raise InputError(
                f"cbind() takes names, and no arithmetic. For successes out of trials, {_binomial_advice()}"
            )
        raise InputError(
            f"The left of the formula only names the response, so it cannot be {parts[1]!r}. Transform the values "
            "first, and put a name with spaces in backticks."
        )
    return [found.strip("`") for found in re.findall(name, left)], parts[2]


def parse(text: str) -> Formula:
    """Read the right-hand side of a formula in lme4's syntax: all of it, or raise an `InputError`.

    Examples
    --------
    >>> formula = parse("a * b + (x|g)")
    >>> formula.fixed, formula.random
    (('1', 'a', 'b', 'a:b'), ('1|g', 'x|g'))
    """
    if not isinstance(text, str):
        raise InputError(
            f"The formula comes first and is text, such as 'group + (1|subject)', not {type(text).__name__}."
        )
    start = text.index("~") + 1 if text.lstrip().startswith("~") else 0
    if "~" in re.sub("`.*?`", "", text[start:]):
        raise InputError(
            f"The curves are the response, so write the right-hand side only: {text.split('~')[-1].strip()!r}."
        )
    try:
        tree = Parser(text, start=start).whole()
        expanded = _Algebra(text).expand(tree)
    except RecursionError:
        raise InputError("The formula is too long or too deeply nested to read.") from None
    if tree.applies("|", "||") and text.count("(", 0, tree.place) == text.count(")", 0, tree.place):
        raise misread(text, tree.place, "a random effect goes in parentheses, as in 'group + (1|subject)'.")
    random = _merged(expanded.random)
    blocks = list(dict.fromkeys(term.block for term in random))
    return Formula(
        text,
        fixed=tuple(map(write_term, expanded.with_intercept)),
        random=tuple(f"{write_term(term.term)}|{write_term(term.group)}" for term in random),
        blocks=tuple(blocks.index(term.block) for term in random),
    )
