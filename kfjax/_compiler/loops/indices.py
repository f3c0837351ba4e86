"""Positions in an array, kept as sums so that the pattern of an access can be read off."""

from typing import NamedTuple

from kfjax._compiler.ir.builder import Code
from kfjax._compiler.ir.instructions import INDEX
from kfjax._compiler.ir.values import Value, intrinsic, vector


class Index(NamedTuple):
    """constant + Σ factor · value, for `terms` (value, factor). A value may be a vector.

    Attributes:
        stride: What it grows by from each of `width` lanes to the next, along a row.
    """

    constant: int = 0
    terms: tuple[tuple[Value, int], ...] = ()
    stride: int = 0
    width: int = 1

    @classmethod
    def of(cls, x: "Index | Value | int") -> "Index":
        if isinstance(x, Index):
            return x
        if not isinstance(x, Value):
            return cls(int(x))
        return cls(0, ((x.astype(INDEX), 1),)) if x.number is None else cls(x.number)

    def plus(self, other: "Index | Value | int") -> "Index":
        other = Index.of(other)
        sums = self.constant + other.constant, self.terms + other.terms, self.stride + other.stride
        return Index(*sums, max(self.width, other.width))

    def times(self, factor: int) -> "Index":
        if factor == 0:
            return Index()
        terms = tuple((value, own * factor) for value, own in self.terms)
        return Index(self.constant * factor, terms, self.stride * factor, self.width)

    def products(self) -> list[Value]:
        """The terms, those that change least often first."""
        ordered = sorted(self.terms, key=lambda term: term[0].level)
        return [value if factor == 1 else value * factor for value, factor in ordered]

    def value(self, code: Code) -> Value:
        lanes = [self.constant + self.stride * lane for lane in range(self.width)]
        return sum(self.products(), vector([code.constant(x, INDEX) for x in lanes]))


Place = tuple[Index, ...]


def clamp(start: Value, last: int) -> Value:
    """The nearest index from 0 to `last`, for an integer of any type."""
    unsigned, start = start.dtype.kind == "u", start.astype(INDEX)
    if start.number is not None:
        return start.code.constant(min(max(start.number, 0), last), INDEX)
    return intrinsic("umin", start if unsigned else intrinsic("smax", start, 0), last)
