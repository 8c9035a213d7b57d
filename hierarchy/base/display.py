"""The text and HTML representations of model objects, for terminals and notebooks."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

import attrs


def as_call(instance: Any) -> str:
    """Return the constructor call of an attrs object, omitting arguments at their defaults."""
    arguments = []
    for field in attrs.fields(type(instance)):
        value = getattr(instance, field.name)
        if field.init and (field.default is attrs.NOTHING or value != field.default):
            # These two fields are stored as tuples, but are shown as the lists that users write.
            text = repr(list(value) if field.name in ("components", "stations") else value)
            arguments.append(f"{field.name}={text}" if field.kw_only else text)
    return f"{type(instance).__name__}({', '.join(arguments)})"


def as_table(caption: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return an HTML table in which every entry is escaped, so that it stays plain text."""
    head = _html_row("th", header) if header else ""
    body = "".join(_html_row("td", row) for row in rows)
    # These classes keep MathJax from reading a name with dollar signs as mathematics.
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><caption>{html.escape(caption)}</caption>'
        f"{head}{body}</table>"
    )


def _html_row(tag: str, cells: Sequence[Any]) -> str:
    texts = (f"{x:g}" if isinstance(x, float) else "" if x is None else str(x) for x in cells)
    return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"
