"""The columns that a plant's table has beyond those of its equipment."""

from itertools import product

from hierarchy.inputs import table_vocabulary

_UPKEEP = "maintenance", "pm", "service", "preventive maintenance", "planned maintenance", "maint"


def _of_upkeep(*forms: str) -> str:
    return ", ".join(form.format(word) for form, word in product(forms, _UPKEEP))


def _of_a_time(time: str, *words: str) -> str:
    names = ("mttf", "mtbf", "failure", "life") if time == "mttf" else ("mttr", "repair")
    return ", ".join(f"{name} {word}" for name, word in product(names, words))


FURTHER = {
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
    "maintenance every": _of_upkeep("{} every", "{} interval", "{} period", "{} frequency", "{}"),
    "maintenance after": _of_upkeep("{} after", "{} age"),
    "maintenance duration": _of_upkeep(
        "{} duration", "{} time", "{} takes", "{} length", "{} hours"
    ),
    "first maintenance": _of_upkeep("first {}", "{} first", "next {}", "{} start"),
    "stock": "stock, spare part, stock name, stock item, spare part name, spare parts",
    "stock level": "stock level, parts in stock, in stock, on hand, spare parts in stock, "
    "stock quantity, stock qty, spare part level",
    "lead time": "lead time, stock lead time, part lead time, spare part lead time, delivery time",
    "rate unit": "rate unit, rate units, speed unit",
    "cycle time unit": "cycle time unit, cycle time units, ct unit",
} | {
    f"{time} {words[0]}": _of_a_time(time, *words)
    for time in table_vocabulary.TIMES
    for words in (("distribution", "shape"), ("uncertainty",), ("variation",))
}
TIMES = ["cycle time", "maintenance every", "maintenance after", "maintenance duration"]
TIMES += ["first maintenance", "lead time"]
PLANT = table_vocabulary.Vocabulary.of(FURTHER, TIMES)
