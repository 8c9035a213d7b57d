"""The heading matcher applies the same rules with the vocabulary of tables and that of logs."""

import pytest

import hierarchy as hy
from hierarchy.inputs.headings import HeadingMatcher
from hierarchy.inputs.logs.vocabulary import LOG_VOCABULARY
from hierarchy.inputs.plants.vocabulary import PLANT_VOCABULARY
from hierarchy.inputs.sheets import TableSheet

# Each case has a complete header, whose first column holds `field`.
pytestmark = pytest.mark.parametrize(
    ("vocabulary", "headings", "field"),
    [
        (PLANT_VOCABULARY, ["Stage", "Machine", "MTBF (h)"], "stage"),
        (LOG_VOCABULARY, ["Machine", "From", "To"], "machine"),
    ],
    ids=["table", "log"],
)


def resolve(vocabulary, headings, columns=None):
    matcher = HeadingMatcher.from_argument("reader", vocabulary, columns)
    return matcher.resolve(matcher.match(headings))


def test_the_header_is_found_below_a_title(vocabulary, headings, field):
    sheet = TableSheet("", list(enumerate([["Machine"], [], headings, ["a", "b", "c"]], start=1)))
    assert HeadingMatcher(vocabulary, {}).find_header([sheet]) == (sheet, 2)
    assert resolve(vocabulary, headings)[field][0].position == 0


def test_an_override_replaces_or_removes_the_recognised_column(vocabulary, headings, field):
    (column,) = resolve(vocabulary, [*headings, "Where"], {field: "where"})[field]
    assert column.heading == "Where"
    assert field not in resolve(vocabulary, headings, {field: None})


def test_an_override_must_name_a_heading_of_the_table(vocabulary, headings, field):
    with pytest.raises(hy.ModelError, match="unknown heading 'Where'"):
        resolve(vocabulary, headings, {field: "Where"})


def test_two_columns_of_equal_rank_are_refused(vocabulary, headings, field):
    with pytest.raises(hy.ModelError, match=f"could both be the {field}"):
        resolve(vocabulary, [*headings, headings[0].upper()])
