"""Operations on whole arrays whose result is one of their operands."""

from typing import Any

import numpy as np

from kfjax._compiler.graph.nodes import Kind, Node, operation


def unchanged(eqn: Any, args: list[Node]) -> Node | None:
    """The operand that is the equation's result, if that is known."""
    name = eqn.primitive.name
    if name == "convert_element_type" and args[0].dtype == eqn.params["new_dtype"]:
        return args[0]
    if name == "scatter" and args[1].shape == (0,) and args[0].shape == args[2].shape:
        return args[2]  # as from x.at[:].set(new)
    if name == "select_n":
        if (truth := _truth(args[0])) is not None:
            return args[1 + truth]
        return args[1] if all(case is args[1] for case in args[2:]) else None
    if name in ("and", "or") and args[0].shape == args[1].shape:
        for known, other in args, args[::-1]:
            if (truth := _truth(known)) is not None:
                return other if truth == (name == "and") else known
    return None


def _truth(node: Node) -> bool | None:
    """That of all the elements of a mask, if it is known."""
    name, args = operation(node)
    if name == "broadcast_in_dim":
        return _truth(args[0])
    if node.kind is not Kind.CONSTANT or node.dtype != np.bool_:
        return None
    return True if node.detail.all() else None if node.detail.any() else False
