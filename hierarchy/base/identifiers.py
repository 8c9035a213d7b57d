"""Stable identifiers, which let a class, a function or a field be renamed between releases.

A parameter sweep saves its results in a store on disk, so that it can resume. The store recognises
the study (the user's function) by a digest, or hash, of every object that the study refers to. That
digest includes the names of the library's classes, functions and fields. A renamed one declares its
released name with `identified_as`, so that existing stores still resume.
"""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
_NAME, _FIELDS = "__stable_name__", "__stable_fields__"


def identified_as(name: str, /, **fields: str) -> Callable[[T], T]:
    """Return a decorator that gives a class or a function the `name` that digests use for it.

    Each keyword maps the present name of a class's field, attribute or method to its released name.
    Put the decorator above `attrs.frozen`.
    """

    def decorate(definition: T) -> T:
        setattr(definition, _NAME, name)
        setattr(definition, _FIELDS, fields)
        return definition

    return decorate


def stable_name(definition: Any) -> str:
    """Return the name of a class or a function in digests. A subclass does not inherit it."""
    return vars(definition).get(_NAME, definition.__qualname__)


def stable_field(kind: type, name: str) -> str:
    """Return the name in digests of a field, an attribute or a method of the class `kind`."""
    renamed = (vars(base).get(_FIELDS, {}) for base in kind.__mro__)
    return next((fields[name] for fields in renamed if name in fields), name)


def stable_reduction(value: Any, reduction: Any) -> Any:
    """Return what `value.__reduce_ex__` gave, with the stable names of attributes and methods."""
    if isinstance(reduction, str):
        return reduction
    constructor, arguments, *rest = reduction
    if constructor is getattr:  # a bound method is pickled as its object and its name
        arguments = arguments[0], stable_field(type(arguments[0]), arguments[1])
    # The third item of a reduction, if there is one, is the object's state.
    if rest and isinstance(rest[0], dict) and hasattr(type(value), _FIELDS):
        rest[0] = {stable_field(type(value), name): item for name, item in rest[0].items()}
    return constructor, arguments, *rest
