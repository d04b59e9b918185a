"""The values of a book of payoffs: a dict for the user, and one vector inside."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping

import jax
import numpy as np

from jaxmlmc._support.checks import namespace
from jaxmlmc._support.types import ArrayLike, Function, PyTree

# Each part's keys, from the outermost book in, and its shape. It is empty if there is no book.
Contents = tuple[tuple[tuple[str, ...], tuple[int, ...]], ...]
_COMPLEX = (".real",), (".imag",)  # the keys of a complex answer, which inside is a book of two


def complex_contents(shape: tuple[int, ...]) -> Contents:
    return tuple((keys, shape) for keys in _COMPLEX)


def in_real_parts(values: PyTree) -> PyTree:
    """The same values, with a book of two in place of each complex array."""
    if isinstance(values, Mapping):
        return OrderedDict((key, in_real_parts(value)) for key, value in values.items())
    if not np.iscomplexobj(values):
        return values
    return OrderedDict((key, part) for (key,), part in zip(_COMPLEX, (values.real, values.imag)))


def _rejoined(values: PyTree, keys: set[tuple[str, ...]]) -> PyTree:
    """The inverse of that, for a book whose parts have these keys."""
    if keys == set(_COMPLEX):
        return jax.tree.map(lambda real, imaginary: real + 1j * imaginary, *values.values())
    if keys == {()}:
        return values
    within = lambda name: {each[1:] for each in keys if each[0] == name}
    return {name: _rejoined(value, within(name)) for name, value in values.items()}


def flattened(
    values: PyTree, keys: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], ArrayLike]]:
    """Each part with its keys, in the book's order, which JAX's own flattening would lose."""
    if not isinstance(values, Mapping):
        yield keys, values
        return
    for key, value in values.items():
        yield from flattened(value, (*keys, key))


def unpacked(contents: Contents, array: ArrayLike, each: Function = lambda part: part) -> PyTree:
    """The dict of `each` part, cut from the first axis."""
    if not contents:
        return each(array)
    found: dict[str, PyTree] = {}
    start = 0
    for keys, shape in contents:
        inner, end = found, start + math.prod(shape)
        for key in keys[:-1]:
            inner = inner.setdefault(key, {})
        inner[keys[-1]], start = each(array[start:end].reshape(shape + array.shape[1:])), end
    has_complex_parts = any(keys[-1:] in _COMPLEX for keys, _ in contents)
    return _rejoined(found, {keys for keys, _ in contents}) if has_complex_parts else found


def packed(
    contents: Contents, name: str, given: PyTree, each: Callable[..., np.ndarray]
) -> np.ndarray:
    """`each(name, value, shape)` of every part, end to end. One value may stand for a dict."""
    pieces = []
    for keys, shape in contents:
        value, label = given, name
        for depth, key in enumerate(keys):
            if isinstance(value, Mapping):
                _check_keys(
                    label, value, [k[depth] for k, _ in contents if k[:depth] == keys[:depth]]
                )
                value, label = value[key], f"{label}[{key!r}]"
        piece = each(label, value, shape)
        pieces.append(piece.reshape(-1, *piece.shape[len(shape) :]))
    return namespace(pieces).concatenate(pieces)


def _check_keys(name: str, given: Mapping[str, PyTree], wanted: list[str]) -> None:
    faults = [f"has {key!r}" for key in given if key not in wanted]
    faults += [f"lacks {key!r}" for key in dict.fromkeys(wanted) if key not in given]
    if faults:
        raise ValueError(f"{name} must have the book's keys, but it {' and '.join(faults)}")


def joined(values: PyTree) -> np.ndarray:
    """The inverse of `unpacked`. An array stays as it is."""
    if not isinstance(values := in_real_parts(values), Mapping):
        return np.asarray(values)
    return np.concatenate([np.ravel(value) for _, value in flattened(values)])


def labels(contents: Contents, shape: tuple[int, ...]) -> list[str]:
    """A label for every entry. That of a lone number is empty."""
    parts = contents or (((), shape),)
    return [
        ".".join(keys).replace("..", ".") + (str(list(index)) if own else "")
        for keys, own in parts
        for index in np.ndindex(own)
    ]
