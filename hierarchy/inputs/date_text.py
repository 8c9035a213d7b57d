"""The parser of dates as people write them, such as "2027-03-01", "1.3.27" and "1 March 2027".

A date such as 01/03/2027 is first kept as an `AmbiguousDate`. Whether the day or the month comes
first is then inferred from all the dates of a table together.
"""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from hierarchy.base.errors import ModelError

# The months in English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
# A prefix of three letters or more also serves, if it fits only one month.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
# These are weekdays, ordinal endings and connecting words.
_IGNORED_WORD = re.compile(
    r"(mon|tue|wed|thu|fri|sat|sun|die|mit|don|fre|sam|son|lun|mer|jeu|ven|dim)[a-z]*|mardi|martes"
    r"|mo|di|mi|do|fr|sa|so|st|nd|rd|th|er|t|at|of|de|um|a|le|uhr"
)
_PLAUSIBLE_YEARS = range(1901, 2200)
_CENTURY_PIVOT = 70  # A year of two digits from here on is in the 1900s.
MAX_DATE_LENGTH = 100  # characters
NOT_A_DATE = "the value is not a date or a time. Write it like 2027-03-01 06:30."
_NO_SUCH_DATE = "there is no such date."


class AmbiguousDate(NamedTuple):
    """A date whose first two numbers are the day and the month, in an order that is still open."""

    first: int
    second: int
    year: int
    text: str
    may_start_with_year: bool  # whether all three numbers have two digits, as in 27-03-01

    def in_order(self, *, dayfirst: bool) -> datetime.date | None:
        """Return the date with the day or the month first, or None if there is no such date."""
        day, month = (self.first, self.second) if dayfirst else (self.second, self.first)
        return _make_date(self.year, month, day)

    def possible_orders(self) -> list[bool]:
        """Return the values of `dayfirst` for which the date exists."""
        return [dayfirst for dayfirst in (False, True) if self.in_order(dayfirst=dayfirst)]

    def resolve(self, *, dayfirst: bool) -> datetime.date | None:
        """Return the date in the given order, or None for a placeholder, or raise an error."""
        if (date := self.in_order(dayfirst=dayfirst)) is None:
            leading = "day" if dayfirst else "month"
            raise ModelError(f"there is no such date with the {leading} first.")
        return check_year(date)


ParsedDate = datetime.date | AmbiguousDate | None


def check_year(date: datetime.date) -> datetime.date | None:
    """Return `date` if its year is plausible, or None if it is a placeholder such as 9999-12-31."""
    if date.year >= 2999 or date.year == 1:  # Databases write such years for "no date".
        return None
    if date.year not in _PLAUSIBLE_YEARS:
        raise ModelError(f"the year {date.year} cannot be meant. Correct it.")
    return date


def _make_date(year: int, month: int, day: int) -> datetime.date | None:
    """Return a date from a year of two or four digits, or None if there is no such date."""
    if year < 100:
        year += 2000 if year < _CENTURY_PIVOT else 1900
    try:
        return datetime.date(year, month, day)
    except (ValueError, OverflowError):
        return None


def _existing_date(year: int, month: int, day: int) -> datetime.date | None:
    if (date := _make_date(year, month, day)) is None:
        raise ModelError(_NO_SUCH_DATE)
    return check_year(date)


def _month_number(word: str) -> int | None:
    matches = [
        number
        for number, names in enumerate(_MONTHS, start=1)
        if len(word) > 2 and any(name.startswith(word) for name in names.split())
    ]
    return matches[0] if len(matches) == 1 else None


def parse_date(text: str) -> ParsedDate:
    """Return the date in lower-case `text`, or None if the text is blank or a placeholder date."""
    in_ascii = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    # A wrong encoding may have turned an accented letter into "?", as in "m?rz".
    words = re.findall("[a-z]+", in_ascii.replace("?", ""))
    numbers = re.findall("[0-9]+", text)
    months = [month for word in words if (month := _month_number(word))]
    are_words_known = all(_month_number(word) or _IGNORED_WORD.fullmatch(word) for word in words)
    if len(text) > MAX_DATE_LENGTH or not are_words_known:
        raise ModelError(NOT_A_DATE)
    has_letters = re.search(r"[^\W\d_t]", text)  # apart from the "t" of ISO 8601
    if not numbers and not months and not has_letters:
        return None
    if len(numbers) == 1 and len(compact := numbers[0]) == len("yyyymmdd"):
        numbers = [compact[:4], compact[4:6], compact[6:]]
    if months and len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        # The last name counts, since a weekday before it may look like a month, as "mar" does.
        return _existing_date(int(year), months[-1], int(day))
    if months or len(numbers) != 3:
        raise ModelError(NOT_A_DATE)
    first, second, third = map(int, numbers)
    if len(numbers[0]) == 4:
        return _existing_date(first, second, third)
    date = AmbiguousDate(first, second, third, text.strip(), all(len(x) == 2 for x in numbers))
    if not date.possible_orders():
        raise ModelError(_NO_SUCH_DATE)
    return date


def infer_dayfirst(dates: list[AmbiguousDate]) -> bool:
    """Return whether the day comes first, judging by the dates that exist in only one order.

    If there are none, dates that are written with points have the day first. Others are refused,
    unless their day equals their month.
    """
    if not dates:
        return False
    evidence = {  # a date that proves each order
        orders[0]: date.text for date in dates if len(orders := date.possible_orders()) == 1
    }
    if len(evidence) > 1:
        raise ModelError(
            f"{evidence[True]!r} has the day first, and {evidence[False]!r} the month. Correct "
            "one; dayfirst=True or False names the rows that do not fit."
        )
    undecided = [date.text for date in dates if date.first != date.second]
    if not evidence and not all("." in text for text in undecided):
        raise ModelError(
            f"the dates are ambiguous: {undecided[0]!r} could have the day or the month first. "
            "Pass dayfirst=True or dayfirst=False."
        )
    dayfirst = next(iter(evidence), True)  # Without evidence, the day comes first.
    _refuse_year_first(dates, dayfirst=dayfirst)
    return dayfirst


def _refuse_year_first(dates: list[AmbiguousDate], *, dayfirst: bool) -> None:
    """Refuse dates such as 27-03-01 if they lie closer together when the year is read first."""

    def extent(days: list[datetime.date | None]) -> datetime.timedelta:
        return max(filter(None, days)) - min(filter(None, days))

    # The three numbers are read here as the year, the month and the day.
    year_first = [_make_date(date.first, date.second, date.year) for date in dates]
    if None in year_first or not all(date.may_start_with_year for date in dates):
        return
    if extent(year_first) < extent([date.in_order(dayfirst=dayfirst) for date in dates]):
        raise ModelError(
            f"the dates are ambiguous: {dates[0].text!r} may begin with the year. If so, write "
            "years with four digits; if not, pass dayfirst=True or dayfirst=False."
        )


def refuse_partly_converted(cells: Iterable[object], text_dates: list[AmbiguousDate]) -> None:
    """Refuse dates that a spreadsheet in another locale seems to have converted in part.

    Such a spreadsheet swaps the day and the month where it can, and leaves the other dates as text.
    `cells` are all the cells of the date columns, and `text_dates` are those that remained text.
    """
    if not text_dates or any(len(date.possible_orders()) > 1 for date in text_dates):
        return
    converted = [cell for cell in cells if isinstance(cell, datetime.date)]
    swapped = [date for date in converted if date.day != date.month]
    if len(swapped) > 1 and all(date.day <= 12 for date in converted):
        raise ModelError(
            f"some dates are text, as {text_dates[0].text!r}, and the spreadsheet has converted "
            f"all the others, perhaps with day and month swapped, as {swapped[0]}. Read the "
            "original export; or if they are right, pass dayfirst=."
        )
