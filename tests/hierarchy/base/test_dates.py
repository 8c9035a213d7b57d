"""Excel serial numbers are converted as openpyxl converts them."""

import datetime

import pytest
from openpyxl.utils.datetime import from_excel

from hierarchy.base.dates import from_excel_serial


@pytest.mark.parametrize("serial", [20_000, 46_447.25, 46_447.3402777778, 46_447.123456, 79_999.5])
def test_a_serial_number_agrees_with_openpyxl(serial):
    assert from_excel_serial(serial) == from_excel(serial)


def test_a_serial_number_with_few_decimals_can_be_rounded_to_the_minute():
    assert from_excel_serial(46_447.3403, to_the_minute=True) == datetime.datetime(
        2027, 3, 1, 8, 10
    )


@pytest.mark.parametrize("number", [12.5, 19_999, 80_000, 20_270_301, float("nan")])
def test_a_number_outside_the_plausible_range_is_not_a_date(number):
    assert from_excel_serial(number) is None
