"""The graph that a program is read into, and the algebra that keeps it small.

Equal scalar operations are one node, so the two triangles of a symmetric matrix share their work.
Arithmetic with a known 0 or 1 makes no node, so sparse and triangular matrices cost less.
"""

import enum
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jax.extend.core import Primitive


class Kind(enum.Enum):
    CONSTANT = enum.auto()  # detail: the value
    INPUT = enum.auto()  # of the program, or of a loop's body
    SCALAR = enum.auto()  # detail: the primitive and its parameters
    ENTRY = enum.auto()  # of an array; detail: its index
    STACK = enum.auto()  # an array made of scalars
    SERIES = enum.auto()  # a sequence made of one series, or one fixed scalar, per entry
    CALL = enum.auto()  # an operation on whole arrays; detail: its equation
    LOOP = enum.auto()  # detail: the Loop
    RESULT = enum.auto()  # of a call; detail: its position
    FINAL = enum.auto()  # the last value of a loop's carry; detail: that node
    RECORD = enum.auto()  # the series of a value in a loop's body; detail: that node
    TOTAL = enum.auto()  # the sum of its argument over the members that run together


@dataclass(eq=False, slots=True)
class Node:
    """One member's value.

    Attributes:
        varies: It differs between members. The batch shares all other values.
        depth: The innermost loop in which it changes. It is computed outside all deeper ones.
        complete: It is known to hold no NaN.
        order: Later than that of all its arguments.
    """

    kind: Kind
    args: tuple["Node", ...]
    detail: Any
    shape: tuple[int, ...]
    dtype: Any
    varies: bool
    depth: int
    complete: bool = False
    order: int = field(default_factory=itertools.count().__next__)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Carried(NamedTuple):
    start: Node
    following: Node


class Row(NamedTuple):
    """One step's `sequence[step][index]`."""

    sequence: Node
    place: tuple[int, ...]


@dataclass(eq=False)
class Loop:
    """The arguments of its node are all that it reads from outside.

    Attributes:
        length: The number of steps; None to go on while any member's first carry is true.
        depth: That of the values that change in it.
        recorded: The values whose series are kept.
    """

    length: int | None
    reverse: bool
    depth: int
    carry: dict[Node, Carried]
    rows: dict[Node, Row]
    recorded: list[Node]

    def ends(self) -> list[Node]:
        """What one step must compute."""
        return [each.following for each in self.carry.values()] + self.recorded

    def body(self) -> list[Node]:
        """All that a step uses, in order: the values that change, and those that it captures."""
        return ancestors(self.ends(), lambda node: node.depth < self.depth)

    def arguments(self) -> tuple[Node, ...]:
        body = self.body()
        starts = [each.start for each in self.carry.values()]
        sequences = [self.rows[node].sequence for node in body if node in self.rows]
        return (*starts, *sequences, *(node for node in body if node.depth < self.depth))


def variable(like: Any, varies: bool, depth: int, shape: Any = None) -> Node:
    """A new input."""
    return Node(
        Kind.INPUT, (), None, like.shape if shape is None else shape, like.dtype, varies, depth
    )


def operation(node: Node) -> tuple[str, tuple[Node, ...]]:
    """The name of the primitive that makes a value, or "", and its operands."""
    if node.kind is Kind.SCALAR:
        return node.detail[0].name, node.args
    if node.kind is Kind.RESULT:
        return node.args[0].detail.primitive.name, node.args[0].args
    return "", node.args


def ancestors(outputs: Iterable[Node], known: Any) -> list[Node]:
    """All that the outputs need, in order, not looking behind nodes for which `known` holds."""
    found: set[Node] = set()
    pending = list(outputs)
    while pending:
        node = pending.pop()
        if node not in found:
            found.add(node)
            if not known(node):
                pending.extend(node.args)
    return sorted(found, key=lambda node: node.order)


_COMMUTATIVE = {lax.add_p, lax.mul_p, lax.and_p, lax.or_p, lax.max_p, lax.min_p}
ON_CONSTANTS: dict[Primitive, Any] = {
    lax.add_p: np.add,
    lax.sub_p: np.subtract,
    lax.mul_p: np.multiply,
    lax.neg_p: np.negative,
    lax.abs_p: np.abs,
    lax.max_p: np.maximum,
    lax.min_p: np.minimum,
    lax.eq_p: np.equal,
    lax.ne_p: np.not_equal,
    lax.lt_p: np.less,
    lax.le_p: np.less_equal,
    lax.gt_p: np.greater,
    lax.ge_p: np.greater_equal,
    lax.and_p: np.bitwise_and,
    lax.or_p: np.bitwise_or,
    lax.not_p: np.invert,
    lax.is_finite_p: np.isfinite,
    lax.convert_element_type_p: np.asarray,
}


def _is(node: Node, value: float) -> bool:
    return node.kind is Kind.CONSTANT and node.detail.item() == value


class Graph:
    """Makes nodes, and returns the existing one for a value that it has made before."""

    def __init__(self) -> None:
        self._known: dict[Any, Node] = {}

    def node(
        self, kind: Kind, args: Sequence[Node], detail: Any, shape: Any, dtype: Any, key: Any = None
    ) -> Node:
        """A node of `args`. `key` stands in for a `detail` that can't be hashed."""
        args = tuple(args)
        signature = kind, args, detail if key is None else key, shape, dtype
        if signature not in self._known:
            varies = any(arg.varies for arg in args)
            depth = max((arg.depth for arg in args), default=0)
            complete = kind is Kind.ENTRY and args[0].complete
            self._known[signature] = Node(kind, args, detail, shape, dtype, varies, depth, complete)
        return self._known[signature]

    def constant(self, value: Any, dtype: Any) -> Node:
        value = np.asarray(value).astype(dtype)
        return self.node(Kind.CONSTANT, (), value, value.shape, value.dtype, key=value.tobytes())

    def call(self, eqn: Any, args: Sequence[Node]) -> list[Node]:
        """The results of an equation on whole arrays."""
        key: Any = eqn.primitive, tuple(eqn.params.items())
        try:
            hash(key)
        except TypeError:
            key = id(eqn)
        call = self.node(Kind.CALL, args, eqn, (), None, key)
        return [
            self.node(Kind.RESULT, [call], position, var.aval.shape, var.aval.dtype)
            for position, var in enumerate(eqn.outvars)
        ]

    def __len__(self) -> int:
        return len(self._known)

    def scalar(self, op: Primitive, args: Sequence[Node], dtype: Any, params: Any = ()) -> Node:
        """The result of an elementwise primitive, whose parameters are a tuple of items."""
        if op in ON_CONSTANTS and all(arg.kind is Kind.CONSTANT for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(ON_CONSTANTS[op](*(arg.detail for arg in args)), dtype)
        if op in _COMMUTATIVE:
            args = sorted(args, key=lambda arg: (arg.kind is Kind.CONSTANT, arg.order))
        simpler = self._simplify(op, args, dtype)
        return simpler or self.node(Kind.SCALAR, args, (op, params), (), dtype)

    def _simplify(self, op: Primitive, args: Sequence[Node], dtype: Any) -> Node | None:
        a, b = args[0], args[-1]
        if op is lax.select_n_p:
            if a.kind is Kind.CONSTANT:
                return args[1 + int(a.detail)]
            return b if all(case is b for case in args[1:]) else None
        if op is lax.ne_p and a is b and a.complete:
            return self.constant(False, bool)
        if op is lax.convert_element_type_p and a.dtype == dtype:
            return a
        if a.dtype != dtype:
            return None
        if op in (lax.add_p, lax.sub_p, lax.or_p) and _is(b, 0):
            return a
        if op in (lax.mul_p, lax.div_p) and _is(b, 1):
            return a
        if op in (lax.mul_p, lax.and_p) and _is(b, 0):
            return b
        if op is lax.div_p and _is(a, 0) and not _is(b, 0):
            return a
        if op is lax.sub_p and _is(a, 0):
            return self.scalar(lax.neg_p, [b], dtype)
        if op in (lax.and_p, lax.or_p) and dtype == np.bool_ and (a is b or _is(b, 1)):
            return a if op is lax.and_p else b
        return None
