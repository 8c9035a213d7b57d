"""Dates as people spell them. Whether day or month comes first is settled by all of them."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from hierarchy.base.errors import ModelError

# In English, German, French, Spanish, Italian, Portuguese and Dutch. Any three letters or more
# from the start of a name serve, if they fit one month only.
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
_IGNORED = re.compile(
    r"(mon|tue|wed|thu|fri|sat|sun|die|mit|don|fre|sam|son|lun|mer|jeu|ven|dim)[a-z]*|mardi|martes"
    r"|mo|di|mi|do|fr|sa|so|st|nd|rd|th|er|t|at|of|de|um|a|le|uhr"
)
_YEARS = range(1901, 2200)
_PIVOT = 70  # a year of two digits from here on is in the 1900s
NO_DATE = "it is not a date or a time. Write it like 2027-03-01 06:30."


class Spelt(NamedTuple):
    """A day and a month in an order that is still open, and a year."""

    first: int
    second: int
    year: int
    text: str
    could_begin_with_the_year: bool


def checked(day: datetime.date) -> datetime.date | None:
    """None for a year such as 9999, by which databases mean no date."""
    if day.year >= 2999 or day.year == 1:
        return None
    if day.year not in _YEARS:
        raise ModelError(f"the year {day.year} cannot be meant. Correct it.")
    return day


def _date(year: int, month: int, day: int) -> datetime.date | None:
    try:
        return datetime.date(year + (year < 100) * (2000 if year < _PIVOT else 1900), month, day)
    except (ValueError, OverflowError):
        return None


def _month(word: str) -> int | None:
    fitting = [
        number
        for number, names in enumerate(_MONTHS, start=1)
        if len(word) > 2 and any(name.startswith(word) for name in names.split())
    ]
    return fitting[0] if len(fitting) == 1 else None


def read(text: str) -> datetime.date | Spelt | None:
    """From lower-case text. None if there is no date in it."""
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "replace").decode()
    words = re.findall("[a-z]+", letters.replace("?", ""))
    digits = re.findall("[0-9]+", text)
    months = [month for word in words if (month := _month(word))]
    if len(text) > 100 or not all(_month(word) or _IGNORED.fullmatch(word) for word in words):
        raise ModelError(NO_DATE)
    if not digits and not months and not re.search(r"[^\W\d_t]", text):
        return None
    if len(digits) == 1 and len(digits[0]) == 8:
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    if months and len(digits) == 2:
        day, year = digits[::-1] if len(digits[0]) == 4 else digits
        return _existing(_date(int(year), months[-1], int(day)))
    if months or len(digits) != 3:
        raise ModelError(NO_DATE)
    first, second, third = map(int, digits)
    if len(digits[0]) == 4:
        return _existing(_date(first, second, third))
    is_short = all(len(each) == 2 for each in digits)
    if not any(_readings(spelt := Spelt(first, second, third, text.strip(), is_short))):
        _existing(None)
    return spelt


def _existing(day: datetime.date | None) -> datetime.date | None:
    if day is None:
        raise ModelError("there is no such date.")
    return checked(day)


def _readings(spelt: Spelt) -> tuple[datetime.date | None, datetime.date | None]:
    """With the month first, and with the day first."""
    return _date(spelt.year, spelt.first, spelt.second), _date(
        spelt.year, spelt.second, spelt.first
    )


def settled(spelt: Spelt, dayfirst: bool) -> datetime.date | None:
    """In that order."""
    if (day := _readings(spelt)[dayfirst]) is None:
        raise ModelError(f"there is no such date with the {'day' if dayfirst else 'month'} first.")
    return checked(day)


def is_day_first(dates: Iterable[datetime.date | Spelt | None], given: bool | None) -> bool:
    """By the dates that allow one order only. Where none does, points put the day first."""
    dates = list(dates)
    spelt = [each for each in dates if isinstance(each, Spelt)]
    readings = list(map(_readings, spelt))
    if given is not None or not spelt:
        return bool(given)
    proofs = {
        both[0] is None: own.text for own, both in zip(spelt, readings, strict=True) if None in both
    }
    if len(proofs) > 1:
        raise ModelError(
            f"{proofs[True]!r} has the day first, and {proofs[False]!r} the month. Correct one; "
            "dayfirst=True or False names the rows that do not fit."
        )
    doubts = [own.text for own, (one, other) in zip(spelt, readings, strict=True) if one != other]
    if doubts and not proofs and not all("." in text for text in doubts):
        raise ModelError(
            f"its dates are ambiguous: {doubts[0]!r} could have the day or the month first. "
            "Pass dayfirst=True or dayfirst=False."
        )
    dayfirst = next(iter(proofs), True)
    _refuse_the_year_first(spelt, [both[dayfirst] for both in readings])
    return dayfirst


def _refuse_the_year_first(spelt: list[Spelt], days: list[datetime.date | None]) -> None:
    """As 27-03-01, if the dates lie closer together when they are read so."""
    others = [_date(own.first, own.second, own.year) for own in spelt]
    if None in others or not all(own.could_begin_with_the_year for own in spelt):
        return
    one, other = (sorted(filter(None, each)) for each in (days, others))
    if other[-1] - other[0] < one[-1] - one[0]:
        raise ModelError(
            f"its dates are ambiguous: {spelt[0].text!r} may begin with the year. If so, write "
            "years with four digits; if not, pass dayfirst=True or dayfirst=False."
        )


def refuse_half_converted(typed: list[datetime.date], spelt: list[Spelt]) -> None:
    """A spreadsheet of another country swaps day and month where it can, and leaves other text."""
    is_left = bool(spelt) and all(None in _readings(each) for each in spelt)
    swapped = [day for day in typed if day.day != day.month]
    if is_left and len(swapped) > 1 and all(day.day <= 12 for day in typed):
        raise ModelError(
            f"some dates are text, as {spelt[0].text!r}, and the spreadsheet has converted all the "
            f"others, perhaps with day and month swapped, as {swapped[0]}. Read the original "
            "export; or if they are right, pass dayfirst=."
        )
