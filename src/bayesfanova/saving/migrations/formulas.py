"""What a formula meant to version 0.1, so that a format-1 fit opens as the model that it was.

That version stopped at the first token that it could not use, told a:b from b:a, and let "0" and "- 1" remove only
an intercept written before them. Its mistakes are kept here on purpose. The text is known to have been accepted.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.data.factors import label, plain_numbers
from bayesfanova.design.formula import Formula, Product, multiply
from bayesfanova.design.syntax import COMPARISONS, Grammar, Node, Parser, R, unwrapped, write, write_term

# A sign bound more tightly than a power, and powers ran from left to right.
_GRAMMAR = Grammar({key: value for key, value in R.binding.items() if key != "%in%"}, sign=8, exponent=8)
_ONE: Product = ()
_ZERO: Product = (Node("number", "0"),)


@dataclass(frozen=True)
class _Item:
    """A term, which is random if it has a group."""

    term: Product
    group: Product = ()


def _add(left: list[_Item], right: list[_Item]) -> list[_Item]:
    if right == [_Item(_ZERO)]:
        return _subtract(left, [_Item(_ONE)])
    if left == [_Item(_ZERO)] and right == [_Item(_ONE)]:
        return []
    return left + [item for item in dict.fromkeys(right) if item not in left]


def _subtract(left: list[_Item], right: list[_Item]) -> list[_Item]:
    rest = list(left)
    for item in right:
        if item in rest:
            rest.remove(item)
    return rest


def _fixed(items: list[_Item]) -> list[Product]:
    return [item.term for item in items if not item.group]


def _cross(left: Sequence[Product], right: Sequence[Product]) -> list[_Item]:
    return [_Item(multiply([first, second])) for first in left for second in right]


def _bar(terms: list[Product], groups: list[Product]) -> list[_Item]:
    if _ZERO in terms:
        terms = [term for term in terms if term not in (_ZERO, _ONE)]
    elif _ONE not in terms:
        terms = [_ONE, *terms]
    return [_Item(term, group) for term in terms for group in groups]


def _expand(node: Node) -> list[_Item]:
    if node.kind == "number":
        return [_Item(_ONE if float(node.text) else _ZERO)]
    if node.kind != "operator":
        return [_Item((node,))]
    left = _expand(node.children[0])
    if len(node.children) == 1:
        negated = [_Item(_ZERO if left == [_Item(_ONE)] else _ONE)]
        return negated if node.text == "-" else left
    if node.text == "**":
        orders = range(2, min(int(node.children[1].text), len(left)) + 1)
        return _add(
            left, [_Item(multiply(chosen)) for k in orders for chosen in combinations(_fixed(left), k)]
        )
    right = _expand(node.children[1])
    if node.text == "+":
        return _add(left, right)
    if node.text == "-":
        return _subtract(left, right)
    first, second = _fixed(left), _fixed(right)
    if node.text == "|":
        return _bar(first, second)
    if node.text == ":":
        return _cross(first, second)
    if node.text == "*":
        return left if set(left) == set(right) else _add([*map(_Item, first + second)], _cross(first, second))
    if len(left) > 1 and len(right) > 1:
        second = [(variable,) for term in second for variable in term]
    return _add(left, _cross([multiply(first)], second))


def _name(node: Node) -> str:
    return write(unwrapped(node), backticks=False, parentheses=False)


def _is_boolean(node: Node) -> bool:
    if node.applies("*") or (node.kind, node.text) == ("call", "I"):
        return all(map(_is_boolean, node.children))
    return node.applies(*COMPARISONS)


def _as_computed(node: Node, anchored: bool) -> Node:
    """The expression that gives today the numbers that ``node`` gave then."""
    node = replace(node, children=tuple(_as_computed(child, anchored) for child in node.children))
    if node.applies("+") and len(node.children) == 2 and all(map(_is_boolean, node.children)):
        return Node("operator", ">", (node, Node("number", "0")))  # the sum of two conditions was their "or"
    if anchored and (node.kind, node.text) == ("call", "bs"):
        return replace(
            node, children=(*node.children, Node("keyword", "anchored", (Node("constant", "True"),)))
        )
    return node


def _grouping(group: Product) -> Product:
    return tuple(node.children[0] if node.kind == "call" else node for node in group)


def _saved_term(name: str, variables: dict[str, Node]) -> Product:
    """The term that was saved under ``name``. A variable's own name may contain a colon."""
    known = "|".join(map(re.escape, sorted(variables, key=len, reverse=True)))
    parts = re.findall(f"({known})(?::|$)", name)
    if ":".join(parts) != name:
        raise InputError(
            f"The saved fit has the term {name!r}, which its formula lacks. The file is damaged."
        )
    return tuple(variables[part] for part in parts)


def _saved_random_term(name: str, variables: dict[str, Node]) -> _Item:
    term, _, group = name.partition("|")
    product = _ONE if term == "1" else _saved_term(term, variables)
    return _Item(product, _saved_term(group, variables))


def read_formula(text: str, terms: Sequence[str] | None, random: Sequence[str] | None) -> Formula:
    """The formula of a format-1 fit, in which all random terms are independent.

    Parameters
    ----------
    text : str
        As it was typed.
    terms, random : sequence of str or None
        The names of the fit's fixed and random terms, if the file has them. They overrule the text.
    """
    source = "1 + " + text.strip().removeprefix("~").replace("||", "|")
    tree = Parser(source, _GRAMMAR).expression()
    items = _expand(tree)
    fixed = _fixed(items)
    by_group: dict[Product, list[_Item]] = {}
    for item in items:
        if item.group:
            by_group.setdefault(_grouping(item.group), []).append(item)
    varying = [item for group in by_group.values() for item in group]

    # Names had no parentheses, and the first expression with a name stood for all the others.
    variables: dict[str, Node] = {}
    used = multiply([*fixed, *(item.term for item in varying)])
    for node in (*used, *(part for part in tree.walk() if part.kind in ("name", "call"))):
        variables.setdefault(_name(node), node)
    if terms is not None:
        fixed = [_ONE if name == "Intercept" else _saved_term(name, variables) for name in terms]
    # A raw name that holds a bar cannot be split, so the text must do for it.
    if random is not None and all(name.count("|") == 1 for name in random):
        varying = [_saved_random_term(name, variables) for name in random]

    # Splines could interact only while their basis was R's, before it was centred.
    products = [*fixed, *(item.term for item in varying)]
    anchored = any(len(term) > 1 and _name(node).startswith("bs(") for term in products for node in term)
    computed = {_name(node): _as_computed(variables[_name(node)], anchored) for node in multiply(products)}

    def written(term: Product) -> str:
        return write_term(tuple(computed[_name(node)] for node in term))

    random_terms = dict.fromkeys(
        f"{written(item.term)}|{write_term(_grouping(item.group))}" for item in varying
    )
    renamed = [
        (name, node) for name, node in computed.items() if write(unwrapped(node), backticks=False) != name
    ]
    return Formula(
        text,
        fixed=tuple(dict.fromkeys(map(written, fixed))),
        random=tuple(random_terms),
        blocks=tuple(range(len(random_terms))),
        names=tuple((write(node), name) for name, node in renamed),
    )


def read_design(frame: pd.DataFrame) -> pd.DataFrame:
    """The design table of a format-1 fit, in which numbers in a column of objects were labels."""
    labels = [name for name, values in frame.items() if plain_numbers(values) is not values]
    return frame.assign(**{name: frame[name].map(label, na_action="ignore") for name in labels})
