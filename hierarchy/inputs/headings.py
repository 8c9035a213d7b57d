"""The heading matcher, which finds a table's header and decides which column holds which field.

`HeadingMatcher` takes the steps that all tables share. It applies the user's `columns=`, scores the
first rows to find the header, ranks the candidate columns of each field, and refuses a conflict
between two of them. What the headings mean is left to a `HeadingVocabulary`: there is one for
tables of equipment and plants in `table_vocabulary`, and one for logs in `logs.vocabulary`.

A field is a quantity that a reader looks for, such as "mttf". A sheet is a `TableSheet`. A workbook
gives one named sheet for each worksheet, and a text file one unnamed sheet for each candidate
delimiter, so that finding the header also finds the delimiter.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Generic, NamedTuple, Self, TypeVar

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.inputs.cells import normalize
from hierarchy.inputs.sheets import TableSheet

USER_CHOICE = -1  # the rank of a column that the user has named in `columns=`
_MAX_TITLE_ROWS = 100  # rows among which the header is sought


class Column(NamedTuple):
    """A column of a table, as its heading describes it."""

    position: int
    heading: str
    field: str = ""  # empty if the column is not read
    rank: int = 0  # among the candidates for its field, of which the lowest is the best
    unit: str = ""
    is_rate: bool = False  # whether the column holds the reciprocal of its field, a time


# The user's heading for each field, or None to say that no column holds the field.
Overrides = Mapping[str, str | None]
# The columns that could hold each field, the best first.
Candidates = dict[str, list[Column]]
# The normalised text of the non-empty cells of each column, by the column's position.
ColumnTexts = Sequence[list[str]]


class HeadingVocabulary(ABC):
    """The meanings of the headings in one kind of table."""

    fields: Collection[str]  # the fields that `columns=` may name
    content: str  # what such a table lists, for messages
    required_headings: str  # the headings that such a table needs, for messages
    max_columns: int | None = None  # the number of columns that are looked at

    @abstractmethod
    def interpret(self, position: int, cell: Any) -> Column:
        """Return the meaning of one heading by itself."""

    def assign(self, column: Column, field: str) -> Column:
        """Return `column` with the `field` that the user has given it."""
        return column._replace(field=field)

    def target_field(self, field: str) -> str:
        """Return the field that a column named as `field` fills, as "failure rate" fills "mttf"."""
        return field

    def refine_by_header(self, header: list[Column]) -> list[Column]:
        """Return the columns after settling those whose meaning depends on the other headings."""
        return header

    def refine_by_cells(self, header: Sequence[Column], texts: ColumnTexts) -> Sequence[Column]:
        """Return the columns after settling those whose meaning depends on their cells."""
        return header

    @abstractmethod
    def add_substitutes(self, candidates: Candidates, overrides: Overrides) -> None:
        """Let the columns of one field stand in for another field that has none."""

    @abstractmethod
    def score(self, candidates: Candidates) -> float:
        """Return how much a row resembles a header: 0 if not, 1 if in part, more if in full."""

    @abstractmethod
    def check_complete(
        self,
        candidates: Candidates,
        header: Sequence[Column],
        texts: ColumnTexts,
        overrides: Overrides,
    ) -> None:
        """Raise an error if a field that the table needs has no column."""

    @abstractmethod
    def conflicts(self, field: str, best: Column, other: Column, texts: ColumnTexts) -> bool:
        """Return whether `other` leaves it in doubt that `best` is the column of `field`."""


VocabularyT = TypeVar("VocabularyT", bound=HeadingVocabulary)


class HeadingMatcher(Generic[VocabularyT]):
    """A matcher of headings to fields, by a vocabulary and the user's overrides."""

    def __init__(self, vocabulary: VocabularyT, overrides: Overrides) -> None:
        self.vocabulary, self.overrides = vocabulary, overrides
        self._field_by_heading = {
            normalize(heading): field for field, heading in overrides.items() if heading is not None
        }
        self._overridden = set(map(vocabulary.target_field, overrides))

    @classmethod
    def from_argument(cls, owner: str, vocabulary: VocabularyT, columns: Any) -> Self:
        """Return a matcher for the argument `columns=` of the reader `owner`, after checking it."""
        given = checks.mapping(owner, "columns", columns, "field to heading")
        overrides = {str(key).lower().replace("_", " "): heading for key, heading in given.items()}
        for field in overrides:
            if field not in vocabulary.fields:
                subject = "columns=, which maps fields to headings"
                raise checks.unknown_name_error(subject, "field", field, vocabulary.fields)
        headings = [normalize(heading) for heading in overrides.values() if heading is not None]
        checks.distinct("columns=", "column", headings, "Give each field its own.")
        return cls(vocabulary, overrides)

    def match(self, row: Sequence[Any]) -> list[Column]:
        """Return what each cell of `row` would mean as a heading.

        A field that the user has overridden gets no column other than the user's.
        """
        header = []
        for position, cell in enumerate(row[: self.vocabulary.max_columns]):
            column = self.vocabulary.interpret(position, cell)
            if field := self._field_by_heading.get(normalize(cell)):
                column = self.vocabulary.assign(column, field)._replace(rank=USER_CHOICE)
            header.append(column)
        return [
            Column(column.position, column.heading)
            if column.field in self._overridden and column.rank != USER_CHOICE
            else column
            for column in self.vocabulary.refine_by_header(header)
        ]

    def score(self, row: Sequence[Any]) -> float:
        """Return the vocabulary's score of `row` as a header. A single cell is only a title."""
        if sum(bool(normalize(cell)) for cell in row[: self.vocabulary.max_columns]) < 2:
            return 0
        return self.vocabulary.score(self._candidates(self.match(row)))

    def find_header(self, sheets: Sequence[TableSheet]) -> tuple[TableSheet, int]:
        """Return the sheet that has the best header, and the index of that header in its rows.

        A partial header is returned too, so that `resolve` can say what it lacks.
        """
        scores = [[self.score(row) for _, row in sheet.rows[:_MAX_TITLE_ROWS]] for sheet in sheets]
        best = max((score for of_sheet in scores for score in of_sheet), default=0)
        if not best:
            raise ModelError(
                f"none of its first {_MAX_TITLE_ROWS} rows is a header. The table needs columns "
                f"called {self.vocabulary.required_headings}; or pass columns=."
            )
        tied = [
            (sheet, of_sheet.index(best))
            for sheet, of_sheet in zip(sheets, scores, strict=True)
            if best in of_sheet
        ]
        names = [sheet.name for sheet, _ in tied]
        is_workbook, is_complete = bool(names[0]), best > 1
        if len(tied) > 1 and is_workbook and is_complete:
            raise ModelError(
                f"the sheets {names} all hold {self.vocabulary.content}. Choose one with sheet=."
            )
        # Any other tie goes to the widest header. The sheets of a text file are its candidate
        # delimiters, so this chooses the one that splits the header into the most cells.
        widths = [len(sheet.rows[index][1]) for sheet, index in tied]
        sheet, index = tied[widths.index(max(widths))]
        if sheet.syntax_error:
            raise ModelError(f"{sheet.syntax_error} Correct that row.")
        return sheet, index

    def resolve(self, header: Sequence[Column], rows: Sequence[Sequence[Any]] = ()) -> Candidates:
        """Return the candidates for each field, or refuse a header that is incomplete or ambiguous.

        `rows` are the rows of data, for a vocabulary that looks at the cells.
        """
        self._check_overrides_exist(headings_of(header))
        texts = [_filled_texts(column, rows) for column in header]
        header = self.vocabulary.refine_by_cells(header, texts)
        candidates = self._candidates(header)
        self.vocabulary.check_complete(candidates, header, texts, self.overrides)
        for field, (best, *others) in candidates.items():
            for other in others:
                if self.vocabulary.conflicts(field, best, other, texts):
                    raise ModelError(
                        f"the columns {best.heading!r} and {other.heading!r} could both be the "
                        f"{field}. Rename or remove one, or choose with columns=."
                    )
        return candidates

    def _check_overrides_exist(self, headings: Sequence[str]) -> None:
        present = set(map(normalize, headings))
        for field, heading in self.overrides.items():
            if heading is not None and normalize(heading) not in present:
                raise checks.unknown_name_error(
                    f"columns=, for the {field}", "heading", heading, headings
                )

    def _candidates(self, header: Sequence[Column]) -> Candidates:
        """Group the columns by field. A column of times is better than any column of rates."""
        candidates: Candidates = {}
        for column in header:
            if column.field:
                candidates.setdefault(column.field, []).append(column)
        for columns in candidates.values():
            columns.sort(key=lambda column: (column.is_rate, column.rank))
        self.vocabulary.add_substitutes(candidates, self.overrides)
        return candidates


def headings_of(header: Sequence[Column]) -> list[str]:
    """Return the headings that are not empty."""
    return [column.heading for column in header if column.heading]


def _filled_texts(column: Column, rows: Sequence[Sequence[Any]]) -> list[str]:
    texts = (normalize(row[column.position]) for row in rows if column.position < len(row))
    return [text for text in texts if text]
