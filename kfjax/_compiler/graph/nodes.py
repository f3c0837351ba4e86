"""The graph that a program is read into, and the algebra that keeps it small.

Equal scalar operations are one node, so the two triangles of a symmetric matrix share their work.
Arithmetic with a known 0 or 1 makes no node, so sparse and triangular matrices cost less. Under
IEEE arithmetic that holds only where it is exact.
"""

import enum
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jax.extend.core import Primitive

from kfjax._compiler.ops import OPS

ORDER = itertools.count()


class Kind(enum.Enum):
    __hash__ = object.__hash__  # Enum's own is written in Python, and every node's key holds one.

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


class Condition(NamedTuple):
    """It holds if the scalar `flag` equals `side` for any of the members that run together."""

    flag: "Node"
    side: bool


Guard = frozenset[Condition]


@dataclass(eq=False, slots=True)
class Node:
    """One member's value.

    Attributes:
        varies: It differs between members. The batch shares all other values.
        depth: The innermost loop in which it changes. It is computed outside all deeper ones.
        complete: It is known to hold no NaN.
        vanishes: It is a zero of either sign, unless something that it is made from isn't finite.
        order: Later than that of all its arguments.
        branches: Those values of this flag for which a costly branch is taken.
        guard: It need be computed only if all of these conditions hold.
        mark: The number of the call of `rarely_changing` that it went through, if any.
    """

    kind: Kind
    args: tuple["Node", ...]
    detail: Any
    shape: tuple[int, ...]
    dtype: Any
    varies: bool
    depth: int
    complete: bool = False
    vanishes: bool = False
    order: int = field(default_factory=ORDER.__next__)
    branches: frozenset[bool] = frozenset()
    guard: Guard = frozenset()
    mark: int = 0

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
        memos: Where one of these fails, the nodes that it guards keep the last step's values.
        renewals: For some carries, the memo without which they stay as they are.
    """

    length: int | None
    reverse: bool
    depth: int
    carry: dict[Node, Carried]
    rows: dict[Node, Row]
    recorded: list[Node]
    memos: list[Condition] = field(default_factory=list, init=False)
    renewals: dict[Node, Condition] = field(default_factory=dict, init=False)

    def ends(self) -> list[Node]:
        """What one step must compute."""
        following = [each.following for each in self.carry.values()]
        return following + self.recorded + [memo.flag for memo in self.memos]

    def body(self) -> list[Node]:
        """All that a step uses, in order: the values that change, and those that it captures."""
        return ancestors(self.ends(), lambda node: node.depth < self.depth)

    def changing(self) -> list[Node]:
        """What a step computes or is given anew, in order."""
        return [node for node in self.body() if node.depth == self.depth]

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


def unconverted(node: Node) -> Node:
    """Return what the node is a copy of in another type, or else the node itself."""
    name, args = operation(node)
    return args[0] if name == "convert_element_type" else node


def ancestors(outputs: Iterable[Node], known: Any) -> list[Node]:
    """All that the outputs need, in order, not looking behind nodes for which `known` holds."""
    found = set(outputs)
    pending = list(found)
    for node in pending:
        if node.args and not known(node):
            for arg in node.args:
                if arg not in found:
                    found.add(arg)
                    pending.append(arg)
    return sorted(pending, key=attrgetter("order"))


def folded(op: Primitive, args: Sequence[Node], dtype: Any) -> np.ndarray | None:
    """The result of an elementwise primitive on constants, where NumPy gives what XLA does."""
    fold = OPS[op.name].fold if op.name in OPS else None
    if fold is None or any(arg.kind is not Kind.CONSTANT for arg in args):
        return None
    if args[0].dtype.kind == "f" and op in (lax.max_p, lax.min_p):
        return None  # NumPy doesn't order the two zeros.
    if args[0].dtype.kind == "f" and np.dtype(dtype).kind in "iu":
        x, limits = np.nan_to_num(args[0].detail), np.iinfo(dtype)
        inside = np.where((x > limits.min) & (x < limits.max), x, 0).astype(dtype)
        return np.where(x >= limits.max, limits.max, np.where(x <= limits.min, limits.min, inside))
    with np.errstate(all="ignore"):
        return fold(*(arg.detail for arg in args))


def _is(node: Node, value: float) -> bool:
    return node.kind is Kind.CONSTANT and node.detail.item() == value


class Graph:
    """Makes nodes, and returns the existing one for a value that it has made before.

    Attributes:
        ieee: The code being read is a user's.
    """

    def __init__(self) -> None:
        self.ieee = False
        self._known: dict[Any, Node] = {}
        self._folds: dict[Any, Node | None] = {}

    def node(
        self, kind: Kind, args: Sequence[Node], detail: Any, shape: Any, dtype: Any, key: Any = None
    ) -> Node:
        """A node of `args`. `key` stands in for a `detail` that can't be hashed."""
        args = tuple(args)
        signature = kind, args, detail if key is None else key, shape, dtype
        if (node := self._known.get(signature)) is None:
            varies, depth = False, 0
            for arg in args:
                varies, depth = varies or arg.varies, arg.depth if arg.depth > depth else depth
            complete = kind is Kind.ENTRY and args[0].complete
            node = self._known[signature] = Node(
                kind, args, detail, shape, dtype, varies, depth, complete
            )
        return node

    def constant(self, value: Any, dtype: Any) -> Node:
        value = np.asarray(value).astype(dtype)
        node = self.node(Kind.CONSTANT, (), value, value.shape, value.dtype, key=value.tobytes())
        node.vanishes = not value.shape and value.item() == 0
        return node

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
        a, b = args[0], args[-1]
        if op is lax.integer_pow_p and dict(params)["y"] == 2:
            return self.scalar(lax.mul_p, [a, a], dtype)
        a_known, b_known = a.kind is Kind.CONSTANT, b.kind is Kind.CONSTANT
        if a_known and b_known and (known := self._folded(op, tuple(args), dtype)):
            return known
        if OPS[op.name].commutes and (a_known, a.order) > (b_known, b.order):
            args = a, b = b, a
        special = a_known or b_known or a is b or op is lax.select_n_p
        if special and (simpler := self._exact_shortcut(op, args, dtype)):
            return simpler
        zeros = a.vanishes or b.vanishes
        if zeros and not self.ieee and (simpler := self._without_zeros(op, args, dtype)):
            return simpler
        node = self.node(Kind.SCALAR, args, (op, params), (), dtype)
        node.vanishes = zeros and _vanishes(op, args)
        return node

    def _folded(self, *key: Any) -> Node | None:
        if key not in self._folds:
            known = folded(*key)
            self._folds[key] = None if known is None else self.constant(known, key[-1])
        return self._folds[key]

    def _exact_shortcut(self, op: Primitive, args: Sequence[Node], dtype: Any) -> Node | None:
        a, b = args[0], args[-1]
        if op is lax.select_n_p:
            if a.kind is Kind.CONSTANT and 0 <= int(a.detail) < len(args) - 1:
                return args[1 + int(a.detail)]
            return b if all(case is b for case in args[1:]) else None
        if op is lax.ne_p and a is b and a.complete:
            return self.constant(False, bool)
        if a.dtype != dtype:
            return None
        if op is lax.convert_element_type_p or (op in (lax.mul_p, lax.div_p) and _is(b, 1)):
            return a
        if op in (lax.add_p, lax.sub_p) and _is(b, 0) and np.signbit(b.detail) == (op is lax.add_p):
            return a
        if op is lax.or_p and _is(b, 0):
            return a
        if op is lax.and_p and _is(b, 0):
            return b
        if op in (lax.and_p, lax.or_p) and dtype == np.bool_ and (a is b or _is(b, 1)):
            return a if op is lax.and_p else b
        return None

    def _without_zeros(self, op: Primitive, args: Sequence[Node], dtype: Any) -> Node | None:
        a, b = args[0], args[-1]
        if a.dtype != dtype:
            return None
        if _vanishes(op, args):
            return self.constant(0, dtype)
        if op in (lax.add_p, lax.sub_p) and b.vanishes:
            return a
        if op is lax.add_p:
            return b
        return self.scalar(lax.neg_p, [b], dtype) if op is lax.sub_p else None


def _vanishes(op: Primitive, args: Sequence[Node]) -> bool:
    a, b = args[0], args[-1]
    if op is lax.mul_p:
        return a.vanishes or b.vanishes
    if op is lax.div_p:
        return a.vanishes and not b.vanishes and a.dtype.kind == "f"
    return op in (lax.add_p, lax.sub_p, lax.neg_p) and a.vanishes and b.vanishes
