"""Square matrices that constant masks cut into a lower triangle, a diagonal and an upper one.

A loop that stays in one of the three needs no mask, and one that visits opposite places together
computes a symmetric matrix's entries once.
"""

import numpy as np

from kfjax._compiler.graph.nodes import Kind, Node, operation

BELOW, ON, ABOVE = range(3)


def sides(mask: Node) -> tuple[bool, ...] | None:
    """A constant mask's value below, on and above the diagonal, if it has just one for each."""
    if mask.dtype != bool or len(mask.shape) != 2 or not 1 < mask.shape[0] == mask.shape[1]:
        return None
    if mask.kind is not Kind.CONSTANT:
        return _compared_indices(mask)
    n, values = mask.shape[0], mask.detail
    own = np.array([values[1, 0], values[0, 0], values[0, 1]])
    pattern = own[np.sign(np.arange(n) - np.arange(n)[:, None]) + 1]
    return tuple(own.tolist()) if (pattern == values).all() else None


def _compared_indices(mask: Node) -> tuple[bool, ...] | None:
    """A large `jnp.tri` stays a comparison: row + shift >= column."""
    name, args = operation(mask)
    if name != "ge" or not _counts(args[1], 1):
        return None
    rows, shift = args[0], 0
    name, terms = operation(rows)
    if name == "add" and terms[1].kind is Kind.CONSTANT and not terms[1].shape:
        rows, shift = terms[0], terms[1].detail.item()
    fits = rows.shape == args[1].shape and _counts(rows, 0) and shift in (-1, 0)
    return (True, shift == 0, False) if fits else None


def _counts(node: Node, axis: int) -> bool:
    is_iota = operation(node)[0] == "iota" and node.dtype in (np.int32, np.int64)
    return is_iota and node.args[0].detail.params["dimension"] == axis


def mirrored(node: Node) -> Node | None:
    """The matrix whose lower triangle this one has on both sides, if it is made so."""
    name, args = operation(node)
    if name == "select_n" and sides(args[0]) == (True, True, False):
        flip, operands = operation(args[1])
        if flip == "transpose" and operands[0] is args[2]:
            return args[2]
    return None
