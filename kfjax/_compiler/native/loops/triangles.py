"""Square matrices that constant masks cut into a lower triangle, a diagonal and an upper one.

A loop that stays in one of the three needs no mask, and one that visits opposite places together
computes a symmetric matrix's entries once.
"""

import numpy as np

from kfjax._compiler.graph.nodes import Kind, Node, operation

BELOW, ON, ABOVE = range(3)


def sides(mask: Node) -> tuple[bool, ...] | None:
    """A constant mask's value below, on and above the diagonal, if it has just one for each."""
    if mask.kind is not Kind.CONSTANT or mask.dtype != bool or len(mask.shape) != 2:
        return None
    n, values = mask.shape[0], mask.detail
    if not 1 < n == mask.shape[1]:
        return None
    own = np.array([values[1, 0], values[0, 0], values[0, 1]])
    pattern = own[np.sign(np.arange(n) - np.arange(n)[:, None]) + 1]
    return tuple(own.tolist()) if (pattern == values).all() else None


def mirrored(node: Node) -> Node | None:
    """The matrix whose lower triangle this one has on both sides, if it is made so."""
    name, args = operation(node)
    if name == "select_n" and sides(args[0]) == (True, True, False):
        flip, operands = operation(args[1])
        if flip == "transpose" and operands[0] is args[2]:
            return args[2]
    return None
