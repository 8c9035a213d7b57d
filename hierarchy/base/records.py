"""Records: annotated classes that define the structured arrays on which kernels work.

A record class declares one field on each line, with its type and its meaning:

    class Pallet(Record):
        '''The state of a pallet.'''

        due: float  # the time at which its operation ends
        machine: Index  # the machine that holds it

`Pallet.zeros(8)` is then a NumPy structured array, whose type is written `Table[Pallet]`. A kernel
reads `pallets[k].due`, with or without the compiler, and Python code can also read the column
`pallets["due"]`. A field is a `float`, an `int` of 64 bits, a `bool`, an `Int32`, an `Index`, a
`Word` or another record.
"""

import typing
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Protocol, Self, TypeVar, overload

import numpy as np

from hierarchy.base.arrays import Array

T = TypeVar("T", covariant=True)
Int32 = Annotated[int, np.int32]
Index = Annotated[int, np.uint32]  # As an index of a NumPy array it needs no test of its sign.
Word = np.uint64  # A word is a hash or the position of a random stream. Its arithmetic wraps.

if TYPE_CHECKING:
    _Scalar = object
else:
    _Scalar = np.void


class Table(Protocol[T]):
    """The type of a one-dimensional NumPy array whose items are records or numbers of type T."""

    @overload
    def __getitem__(self, key: Array, /) -> Array: ...
    @overload
    def __getitem__(self, key: int | np.integer[Any], /) -> T: ...
    @overload
    def __getitem__(self, key: slice, /) -> Array: ...
    @overload
    def __getitem__(self, key: str, /) -> Array: ...
    def __setitem__(self, key: Any, value: Any, /) -> None: ...
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[T]: ...
    def copy(self) -> Self: ...


class Record(_Scalar):
    """The base of all record classes. `DTYPE` is a subclass's NumPy type."""

    __slots__ = ()
    DTYPE: ClassVar[np.dtype[np.void]]

    def __init_subclass__(cls) -> None:
        annotations = typing.get_type_hints(cls, include_extras=True)
        fields = [(name, _dtype_of(kind)) for name, kind in annotations.items() if name != "DTYPE"]
        fields.sort(key=lambda field: -_alignment(field[1]))  # This order needs no inner padding.
        names, formats = zip(*fields, strict=True)
        size, alignment = sum(dtype.itemsize for dtype in formats), _alignment(formats[0])
        layout = {"names": names, "formats": formats, "itemsize": size + -size % alignment}
        cls.DTYPE = np.dtype((cls, layout))
        for name, dtype in fields:
            setattr(cls, name, _field_property(name, dtype))

    @classmethod
    def zeros(cls, count: int) -> Table[Self]:
        """Return a table of `count` records whose fields are all 0."""
        table: Any = np.zeros(count, cls.DTYPE)
        return table

    @classmethod
    def from_rows(cls, rows: Sequence[Mapping[str, Any]]) -> Table[Self]:
        """Return a table with a record for each mapping. A field that a mapping omits is 0."""
        table = cls.zeros(len(rows))
        for field in dict.fromkeys(field for row in rows for field in row):
            table[field] = np.array([row.get(field, 0) for row in rows], cls.DTYPE[field])
        return table

    @classmethod
    def single(cls, **fields: Any) -> Self:
        """Return one record that stands outside any table. A field that is omitted is 0."""
        return cls.from_rows([fields])[0]


def _dtype_of(annotation: Any) -> np.dtype[Any]:
    if typing.get_origin(annotation) is Annotated:
        return np.dtype(annotation.__metadata__[0])
    if issubclass(annotation, Record):
        return annotation.DTYPE
    return np.dtype(np.int64 if annotation is int else annotation)


def _alignment(dtype: np.dtype[Any]) -> int:
    return _alignment(dtype[0]) if dtype.names else dtype.alignment


def _field_property(name: str, dtype: np.dtype[Any]) -> property:
    """Return the attribute through which Python reads a field as compiled code does.

    Compiled code widens small integers before any arithmetic and adds truth values as numbers.
    NumPy's scalars do neither, so these fields are read as Python's own types.
    """
    is_converted = dtype.kind in "biu" and dtype != Word

    def read(record: Any) -> Any:
        return record[name].item() if is_converted else record[name]

    def write(record: Any, value: Any) -> None:
        record[name] = value

    return property(read, write)
