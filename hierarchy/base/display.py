"""How models show themselves, in a terminal and in a notebook."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

import attrs


def as_call(instance: Any) -> str:
    """A frozen object as the call that makes it, without the arguments left at their defaults."""
    words = []
    for field in attrs.fields(type(instance)):
        value = getattr(instance, field.name)
        if field.init and (field.default is attrs.NOTHING or value != field.default):
            text = repr(list(value) if field.name in ("components", "stations") else value)
            words.append(f"{field.name}={text}" if field.kw_only else text)
    return f"{type(instance).__name__}({', '.join(words)})"


def as_table(caption: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """An HTML table in which every entry stays text."""

    def line(tag: str, cells: Sequence[Any]) -> str:
        texts = (f"{x:g}" if isinstance(x, float) else "" if x is None else str(x) for x in cells)
        return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    # These classes keep MathJax from reading a name with dollar signs as mathematics.
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><caption>{html.escape(caption)}</caption>'
        f"{line('th', header) if header else ''}{body}</table>"
    )
