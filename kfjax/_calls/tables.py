"""pandas objects: their labels must agree, and a traced function can compute with them."""

import functools
import itertools
import operator
import sys
from typing import Any

import jax

from kfjax._calls.convert import as_array

_ARITHMETIC = "add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"
_COMPARISONS = "lt", "le", "gt", "ge", "eq", "ne"


Columns = tuple[tuple[str, ...], ...]  # the names in each of some tables


def columns(tree: Any) -> Columns | None:
    """Return the names of the columns of each DataFrame in a pytree, or None if it holds none."""
    names = (tuple(map(str, x.columns)) for x in _tables(tree) if x.ndim == 2)
    return tuple(names) or None


def check_columns(name: str, given: Columns | None, earlier: Columns | None) -> None:
    """Raise a `ValueError` if the argument `name` has other column names than in an earlier run.

    `given` and `earlier` have a tuple of column names for each DataFrame in that argument, now and
    in the run that made the filter's state. Order counts. Nothing is checked if either is None.
    """
    if given and earlier and given != earlier:
        now, then = (", ".join(map(str, map(list, each))) for each in (given, earlier))
        raise ValueError(
            f"{name} has the columns {now}, but the run that made the state had {then}. Give the "
            "same ones in the same order, or pair them by position through .to_numpy()."
        )


def check_rows(**trees: Any) -> None:
    """Raise a `ValueError` if two Series or DataFrames in the pytrees have different row labels.

    The error calls each pytree by its keyword. Only indexes of equal length and the same kind of
    dtype are compared. A date equals a pandas period that contains it.
    """
    indexes = [(name, x.index) for name, tree in trees.items() for x in _tables(tree)]
    for (name, a), (other, b) in itertools.combinations(indexes, 2):
        a, b = _comparable(a, b), _comparable(b, a)
        if len(a) == len(b) and a.dtype.kind == b.dtype.kind and not a.equals(b):
            row = next((k for k, (x, y) in enumerate(zip(a, b)) if x != y), 0)
            raise ValueError(
                f"Row {row} is labelled {a[row]} in {name}, but {b[row]} in {other}. Align them, "
                "as by .reindex, or pair them by position through .to_numpy()."
            )


def _comparable(index: Any, other: Any) -> Any:
    """Return an index of dates as periods if the other index has periods, and else as it is."""
    has_periods = hasattr(other, "to_timestamp")
    return index.to_period(other.freq) if has_periods and hasattr(index, "to_period") else index


def _tables(tree: Any) -> list[Any]:
    if (pandas := sys.modules.get("pandas")) is None:
        return []
    # A list of numbers may be long, and its first item tells.
    leaves = jax.tree.leaves(
        tree, lambda x: isinstance(x, list) and not hasattr(x and x[0], "iloc")
    )
    return [x for x in leaves if isinstance(x, pandas.Series | pandas.DataFrame)]


def yielding(value: Any) -> Any:
    """Return a Series or DataFrame as a subclass that acts as an array when it meets a tracer.

    Any other value is returned unchanged.
    """
    pandas = sys.modules.get("pandas")
    if pandas is None or type(value) not in (pandas.Series, pandas.DataFrame):
        return value
    return _classes(pandas)[value.ndim - 1](value).__finalize__(value)


@functools.cache
def _classes(pandas: Any) -> tuple[type, type]:
    def subclass(base: type, index: int) -> type:
        members = {
            "__jax_array__": lambda self: as_array("A pandas object in args", self),
            "_constructor": property(lambda _: classes[index]),
            "_constructor_sliced" if index else "_constructor_expanddim": property(
                lambda _: classes[1 - index]
            ),
        }
        members |= {f"__{x}__": _operator(base, x, "") for x in _ARITHMETIC + _COMPARISONS}
        members |= {f"__r{x}__": _operator(base, x, "r") for x in _ARITHMETIC}
        return type(base.__name__, (base,), members)

    classes = subclass(pandas.Series, 0), subclass(pandas.DataFrame, 1)
    return classes


def _operator(base: type, name: str, reflected: str) -> Any:
    """Return the method `__{reflected}{name}__` for a subclass of the pandas class `base`.

    `name` is an operator such as "add", and `reflected` is "r" or "". The method converts `self` to
    a JAX array if the other operand is a tracer, and otherwise calls the method of `base`.
    """

    def method(self: Any, other: Any) -> Any:
        if not isinstance(other, jax.core.Tracer):
            return getattr(base, f"__{reflected}{name}__")(self, other)
        pair = self.__jax_array__(), other
        return getattr(operator, name)(*pair[:: -1 if reflected else 1])

    return method
