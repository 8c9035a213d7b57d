"""The vocabulary of plant tables: the headings that they have beyond those of equipment."""

from itertools import product

from hierarchy.inputs.table_vocabulary import MEAN_TIMES, TableVocabulary

_MAINTENANCE_WORDS = (
    "maintenance",
    "pm",
    "service",
    "preventive maintenance",
    "planned maintenance",
    "maint",
)
_TIME_WORDS = {"mttf": ("mttf", "mtbf", "failure", "life"), "mttr": ("mttr", "repair")}


def _maintenance_headings(*forms: str) -> str:
    """Return each of `forms` with each word for maintenance in place of its braces."""
    return ", ".join(form.format(word) for form, word in product(forms, _MAINTENANCE_WORDS))


def _distribution_headings(time: str, *suffixes: str) -> str:
    """Return each word for `time`, which is "mttf" or "mttr", before each of `suffixes`."""
    return ", ".join(f"{word} {suffix}" for word, suffix in product(_TIME_WORDS[time], suffixes))


# Each field has its headings, separated by commas. Where a table has several of them, an earlier
# one is preferred.
_SYNONYMS = {
    "stage": "stage, stage name, production stage, process stage, process step, step, operation, "
    "process, work center, work centre, workstation, section, cell, area",
    "rate": "rate, production rate, output rate, run rate, throughput, output, speed, capacity, "
    "nominal rate, ideal rate, nominal speed, rated speed, rate per unit, rate per machine",
    "cycle time": "cycle time, cycle, ct, ideal cycle time, processing time, process time, "
    "time per part, machine cycle time",
    "parts per cycle": "parts per cycle, pieces per cycle, pcs per cycle, cavities, batch size, "
    "parts/cycle, pcs/cycle, pieces/cycle, parts per shot, parts/shot",
    "buffer": "buffer, buffer after, buffer size, buffer capacity, buffer after stage, "
    "output buffer, downstream buffer, buffer places, buffer space",
    "buffer before": "buffer before, input buffer, upstream buffer",
    "needed": "needed, units needed, required, units required",
    "maintenance every": _maintenance_headings(
        "{} every", "{} interval", "{} period", "{} frequency", "{}"
    ),
    "maintenance after": _maintenance_headings("{} after", "{} age"),
    "maintenance duration": _maintenance_headings(
        "{} duration", "{} time", "{} takes", "{} length", "{} hours"
    ),
    "first maintenance": _maintenance_headings("first {}", "{} first", "next {}", "{} start"),
    "stock": "stock, spare part, stock name, stock item, spare part name, spare parts",
    "stock level": "stock level, parts in stock, in stock, on hand, spare parts in stock, "
    "stock quantity, stock qty, spare part level",
    "lead time": "lead time, stock lead time, part lead time, spare part lead time, delivery time",
    "rate unit": "rate unit, rate units, speed unit",
    "cycle time unit": "cycle time unit, cycle time units, ct unit",
} | {
    # These are fields such as "mttf distribution", each named after its first suffix.
    f"{time} {suffixes[0]}": _distribution_headings(time, *suffixes)
    for time in MEAN_TIMES
    for suffixes in (("distribution", "shape"), ("uncertainty",), ("variation",))
}
# These fields hold durations, and so may be followed by a column of units.
_DURATIONS = ["cycle time", "maintenance every", "maintenance after", "maintenance duration"]
_DURATIONS += ["first maintenance", "lead time"]
PLANT_VOCABULARY = TableVocabulary(_SYNONYMS, _DURATIONS)
