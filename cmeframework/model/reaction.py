"""A reaction, as the user writes it."""

from __future__ import annotations

import math
import re
from collections.abc import Container, Mapping
from dataclasses import KW_ONLY, dataclass, field

import sympy
from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.bursts import Burst
from cmeframework.model.formula import Formula, as_tree, symbol
from cmeframework.model.formula.parser import NAME
from cmeframework.model.formula.tree import as_float
from cmeframework.model.readonly import ReadOnlyDict

_ARROW = re.compile(r"-{1,2}>|=>|→")
_ENTRY = re.compile(rf"(?:([0-9]{{1,16}})\s*\*?\s*)?({NAME})")
_NOTHING = ("", "0", "∅")
MAX_MASS_ACTION_ORDER = 100  # far above any real reaction, and its factorial is still a float


@dataclass(frozen=True)
class Reaction:
    """One reaction channel.

    Parameters
    ----------
    equation
        Such as ``"2 A + B -> C"``. ``0`` stands for nothing.
    rate
        A mass-action rate: a number, or a formula of parameters and `time`. The propensity is the rate
        times the product of C(count, stoichiometry) over the reactants.
    propensity
        The whole propensity, in place of `rate`: a formula of species, parameters and `time`.
    burst
        A random number of molecules that each firing makes. If the products name that species too, as in
        ``"0 -> U"``, the burst stands in place of the net gain that the equation shows.
    name
        Shown in messages, and used as the id in SBML.
    """

    equation: str
    rate: Formula | None = None
    _: KW_ONLY
    propensity: Formula | None = None
    burst: Burst | None = None
    name: str | None = None
    reactants: Mapping[str, int] = field(init=False, repr=False, compare=False)
    products: Mapping[str, int] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        reactants, products = _read_equation(self.equation)
        if self.burst is not None:
            products = self._products_besides(self.burst, reactants, products)
        object.__setattr__(self, "reactants", reactants)
        object.__setattr__(self, "products", products)
        if (self.rate is None) == (self.propensity is None):
            raise ModelError(f"Reaction {self.label} needs either rate= (mass action) or propensity=.")
        try:
            law = self.law()
        except ModelError as error:
            raise ModelError(f"Reaction {self.label}: {error}") from None
        if self.rate is not None:
            self._check_mass_action(law)

    def _products_besides(
        self, burst: Burst, reactants: Mapping[str, int], products: Mapping[str, int]
    ) -> Mapping[str, int]:
        if not isinstance(burst, Burst):
            raise ModelError(
                f"Reaction {self.label}: `burst` must be like Burst('U', mean='b'), not {burst!r}."
            )
        kept = min(products.get(burst.species, 0), reactants.get(burst.species, 0))
        if products.get(burst.species, 0) > kept + 1:
            raise ModelError(
                f"Reaction {self.label} makes both a burst and a fixed number of {burst.species}. Write it "
                f"with a gain of one {burst.species}, which the burst replaces."
            )
        return ReadOnlyDict({name: n for name, n in {**products, burst.species: kept}.items() if n})

    def _check_mass_action(self, rate: Expr) -> None:
        if rate.is_Number and not 0 <= as_float(rate) < math.inf:
            raise ModelError(
                f"Reaction {self.label} has the rate {self.rate}: it must be finite, not negative."
            )
        if sum(self.reactants.values()) > MAX_MASS_ACTION_ORDER:
            raise ModelError(
                f"Reaction {self.label} has over {MAX_MASS_ACTION_ORDER} reactant molecules, too many for "
                "mass action. Give its propensity= instead."
            )

    @property
    def label(self) -> str:
        """The reaction as messages name it."""
        return f"{self.name!r} ({self.equation})" if self.name else repr(self.equation)

    @property
    def change(self) -> dict[str, int]:
        """Products minus reactants, for the species where that is not zero."""
        names = {**self.reactants, **self.products}
        change = {name: self.products.get(name, 0) - self.reactants.get(name, 0) for name in names}
        return {name: step for name, step in change.items() if step}

    def law(self, declared: Container[str] = ()) -> Expr:
        """The tree of the rate or the propensity, whichever was given."""
        return as_tree(self.propensity if self.rate is None else self.rate, declared)

    def full_law(self, declared: Container[str] = ()) -> Expr:
        """The tree of the propensity: for mass action, the rate times the ways to choose the reactants."""
        if self.rate is None:
            return self.law(declared)
        factors = [x for name, order in self.reactants.items() for x in falling_factors(name, order)]
        orderings = math.prod(map(math.factorial, self.reactants.values()))
        return sympy.Mul(self.law(declared), *factors, sympy.Rational(1, orderings))


def falling_factors(name: str, order: int) -> list[Expr]:
    """The factors x, x - 1, ... that count the ordered choices of `order` molecules."""
    return [symbol(name) - taken for taken in range(order)]


def equation_text(reactants: Mapping[str, int], products: Mapping[str, int]) -> str:
    def side(entries: Mapping[str, int]) -> str:
        return " + ".join(name if n == 1 else f"{n} {name}" for name, n in entries.items() if n) or "0"

    return f"{side(reactants)} -> {side(products)}"


def _read_equation(equation: str) -> tuple[Mapping[str, int], Mapping[str, int]]:
    if not isinstance(equation, str):
        raise ModelError(f"A reaction's equation is text such as 'A + B -> C', not {equation!r}.")
    if any(sign in equation for sign in "<⇌↔"):
        raise ModelError(f"Reaction {equation!r} must go one way, with '->': write each direction by itself.")
    sides = _ARROW.split(equation)
    if len(sides) != 2:
        raise ModelError(f"Reaction {equation!r} needs exactly one arrow, as in 'A + B -> C'.")
    return _read_side(sides[0], equation), _read_side(sides[1], equation)


def _read_side(side: str, equation: str) -> Mapping[str, int]:
    entries: dict[str, int] = {}
    for entry in () if side.strip() in _NOTHING else side.split("+"):
        match = _ENTRY.fullmatch(entry.strip())
        if not match:
            raise ModelError(
                f"Reaction {equation!r}: cannot read {entry.strip()!r}. Write a species with an optional "
                "whole number before it, such as '2 A', or '0' for nothing."
            )
        entries[match[2]] = entries.get(match[2], 0) + int(match[1] or 1)
    return ReadOnlyDict(entries)
