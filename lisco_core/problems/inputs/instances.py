"""The parameters of one instance or of many, in whatever form a Python program holds them."""

import itertools
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from lisco_core.errors import InvalidInputError
from lisco_core.problems.blocks import HasParameters, Vector
from lisco_core.problems.inputs.labels import by_name, in_order, labelled
from lisco_core.problems.inputs.order import LabelOrder
from lisco_core.problems.inputs.values import as_array, entry_name, flatten, flatten_many, unflatten
from lisco_core.problems.messages import listing, printable, shape_text

_NUMBERS = frozenset((float, int, np.float64))
_MOST_LISTED = 100  # numbers, up to which Python's lists are quicker than NumPy


class InstanceReader:
    """``read_instance`` for one problem, with a short cut for a small dict of well-formed values."""

    def __init__(self, nlp: HasParameters) -> None:
        self._nlp = nlp
        self._names = {block.name for block in nlp.parameters}
        self._is_small = len(nlp.parameter_default) <= _MOST_LISTED
        defaults = unflatten(nlp.parameters, nlp.parameter_default)  # NaN where there is none
        self._blocks = [(name, d.shape, d if d.ndim > 1 else d.tolist()) for name, d in defaults.items()]

    def read(self, given: Any) -> Vector:
        if type(given) is dict and self._is_small and self._names.issuperset(given):
            numbers = []
            for name, shape, default in self._blocks:
                value = given.get(name, default)
                if not shape:
                    numbers.append(value)
                elif type(value) is list and shape == (len(value),):
                    numbers += value
                elif type(value) is np.ndarray and value.shape == shape and value.dtype.kind == "f":
                    numbers += value.ravel().tolist()
                else:
                    break
            else:
                try:
                    if _NUMBERS.issuperset(map(type, numbers)) and math.isfinite(math.fsum(numbers)):
                        return np.array(numbers, float)
                except (OverflowError, ValueError):
                    pass
        return read_instance(self._nlp, given)


def read_instance(nlp: HasParameters, given: Any, field: str = "parameters", order: LabelOrder | None = None) -> Vector:
    """One flat vector. If it was given as one, its numbers are left for ``require_finite`` to check."""
    if type(given) is dict or given is None or isinstance(given, Mapping) or labelled(given):
        return flatten(nlp.parameters, {} if given is None else given, field, nlp.parameter_default, order)
    array = _numbers(in_order(given, "", field, order or LabelOrder()))
    length = len(nlp.parameter_default)
    if array is None or array.size != length or array.ndim > 2 or max(array.shape, default=1) != length:
        raise _wrong_form(nlp, field, "a flat vector", array)
    return array.reshape(length)


def read_instances(nlp: HasParameters, given: Any, field: str = "parameters") -> Vector:
    """A row for each instance: from a matrix, a data frame, columns by name, or a sequence of instances."""
    table, length = labelled(given), len(nlp.parameter_default)
    order = LabelOrder()
    if table and table.is_table:
        given = by_name(nlp.parameters, table, field, order)
    if isinstance(given, Mapping):
        return _from_columns(nlp, checked_columns(given, field, order), field, order)
    if isinstance(given, Iterable) and not (isinstance(given, str | bytes) or hasattr(given, "__array__")):
        given = list(given)
        if all(type(row) is dict for row in given):
            return flatten_many(nlp.parameters, given, field, nlp.parameter_default)
        if not all(type(row) in (list, tuple, float, int) for row in given):  # these cannot hold labels
            given = [read_instance(nlp, row, f"{field}[{number}]", order) for number, row in enumerate(given)]
    rows = _numbers(in_order(given, "", field, order, is_batch=True))
    if rows is not None and rows.ndim == 1 and (length == 1 or not rows.size):
        rows = rows.reshape(len(rows), length)
    if rows is None or rows.ndim != 2 or rows.shape[1] != length:
        raise _wrong_form(nlp, field, "rows", rows)
    if not np.isfinite(rows).all():
        first = int(np.isfinite(rows).all(axis=1).argmin())
        require_finite(nlp, rows[first], f"{field}[{first}]")
    return rows


def require_finite(nlp: HasParameters, p: Vector, field: str = "parameters") -> None:
    if not np.isfinite(p).all():
        index = int(np.isfinite(p).argmin())
        raise InvalidInputError.at(field, f"{entry_name(nlp.parameters, index)} is {p[index]}, not finite.")


def checked_columns(columns: Mapping[str, Any], field: str, order: LabelOrder) -> dict[str, Any]:
    """A batch's columns without labels, provided that they have the same rows."""
    arrays = {
        name: as_array(in_order(column, name, f"{field}.{printable(name)}", order, is_batch=True))
        for name, column in columns.items()
    }
    for name, column in arrays.items():
        if not (isinstance(column, list | tuple | range) or np.ndim(column) > 0):
            raise InvalidInputError.at(f"{field}.{printable(name)}", "a batch needs one value for each instance")
    if len({len(column) for column in arrays.values()}) != 1:
        found = listing(f"{printable(name)} has {len(column)}" for name, column in arrays.items())
        raise InvalidInputError.at(field, f"a batch needs columns of one length, but {found}")
    indexes = {printable(name): column.index for name, column in columns.items() if hasattr(column, "iloc")}
    for (name, index), (other_name, other) in itertools.combinations(indexes.items(), 2):
        if not (index.equals(other) or set(index).isdisjoint(other)):
            raise InvalidInputError.at(
                field,
                f"the indexes of {name} and {other_name} pair other rows than their positions do. "
                "Put them in one DataFrame to go by label, or give plain arrays (to_numpy) to go by position",
            )
    return arrays


def _from_columns(nlp: HasParameters, arrays: dict[str, Any], field: str, order: LabelOrder) -> Vector:
    count = len(next(iter(arrays.values())))

    def instance(number: int) -> Vector:
        values = {name: column[number] for name, column in arrays.items()}
        return read_instance(nlp, values, f"{field}[{number}]", order)

    rows = np.empty((count, len(nlp.parameter_default)))
    if not count:
        return rows
    rows[:] = instance(0)  # checks the names, and brings the defaults
    for block in (block for block in nlp.parameters if block.name in arrays):
        column = arrays[block.name]
        is_plain = isinstance(column, np.ndarray) and column.dtype.kind in "fiu" and column[0].size == block.size
        if not (is_plain and np.isfinite(column).all()):
            return np.array([instance(number) for number in range(count)])
        rows[:, block.span] = column.reshape(count, block.size)
    return rows


def _numbers(given: Any) -> Vector | None:
    try:
        array = np.asarray(as_array(given))
    except ValueError:
        return None
    return array.astype(float, copy=False) if array.dtype.kind in "fiu" else None


def _wrong_form(nlp: HasParameters, field: str, form: str, array: Vector | None) -> InvalidInputError:
    got = "something that is not numbers" if array is None else f"shape {shape_text(array.shape)}"
    order = ", ".join(block.name for block in nlp.parameters)
    return InvalidInputError.at(
        field,
        f"give values by name, or {form} of {len(nlp.parameter_default)} numbers in the order {order}; got {got}.",
    )


def read_points(nlp: HasParameters, given: Any, field: str) -> Vector:
    """The same as ``read_instances``, or from a file's path."""
    if isinstance(given, str | os.PathLike):
        from lisco_core.problems.inputs.files import read_parameters

        given = read_parameters(os.fspath(given), {block.name: block.shape for block in nlp.parameters})
    return read_instances(nlp, given, field)
