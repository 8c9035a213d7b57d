"""Runs the examples in the public docstrings, and checks that each docstring is complete."""

import doctest
import inspect
import re
from functools import cached_property

import pytest
from matplotlib import pyplot

import hierarchy
import submodels

PACKAGES = ("hierarchy", "submodels")
HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}$", re.MULTILINE)


def members(kind):
    """A class's public methods and properties, with those that it inherits from the library."""
    for name in dir(kind):
        owner = next(base for base in kind.__mro__ if name in vars(base))
        if name.startswith("_") or owner.__module__.partition(".")[0] not in PACKAGES:
            continue
        member = vars(owner)[name]
        if isinstance(member, classmethod | staticmethod):
            member = member.__func__
        if inspect.isfunction(member) or is_property(member):
            yield name, member


def is_property(thing):
    return isinstance(thing, property | cached_property)


def public_names():
    """Each public object by its name. An inherited member comes once, under its base class.

    They are found from `__all__`, because doctest's own finder goes by `__module__`, which for the
    errors is not the module that defines them.
    """
    exported = [
        (f"{module.__name__}.{name}", getattr(module, name))
        for module in (hierarchy, hierarchy.plot, submodels)
        for name in module.__all__
        if name != "__version__"
    ]
    names = {thing: name for name, thing in exported}
    classes = [thing for thing in names if inspect.isclass(thing)]
    for kind in sorted(classes, key=lambda kind: len(kind.__mro__)):
        for name, member in members(kind):
            names.setdefault(member, f"{names[kind]}.{name}")
    return {name: thing for thing, name in names.items()}


PUBLIC = public_names()
WITH_EXAMPLES = [name for name, thing in PUBLIC.items() if not is_property(thing)]


def docstring(thing):
    """Its own, where `inspect.getdoc` would fall back on a base class's."""
    return inspect.cleandoc(thing.__doc__ or "")


def sections(thing):
    _, *parts = HEADING.split(docstring(thing))
    return {title: text.strip("\n") for title, text in zip(parts[::2], parts[1::2], strict=True)}


def parameters(thing):
    """The names that a caller can pass. Modules, errors and protocols have none of their own."""
    if inspect.ismodule(thing):
        return set()
    if inspect.isclass(thing) and (issubclass(thing, Exception) or is_protocol(thing)):
        return set()
    return set(inspect.signature(thing).parameters) - {"self", "cls"}


def is_protocol(kind):
    return getattr(kind, "_is_protocol", False)


def described_parameters(thing):
    """The names before the colon, in the lines of `Parameters` that are not indented."""
    entries = re.findall(r"^[^\s:][^:\n]*", sections(thing).get("Parameters", ""), re.MULTILINE)
    return {name for entry in entries for name in re.findall(r"\w+", entry)}


def returns_something(thing):
    return inspect.isfunction(thing) and inspect.signature(thing).return_annotation is not None


def faults(thing):
    """What its docstring lacks, or describes in vain."""
    if not docstring(thing):
        return ["no docstring"]
    if is_property(thing):
        return []
    found, own = [], sections(thing)
    taken, described = parameters(thing), described_parameters(thing)
    found += [f"Parameters lacks {name}" for name in sorted(taken - described)]
    found += [f"Parameters has the unknown {name}" for name in sorted(described - taken)]
    if returns_something(thing) and not (own.get("Returns") or own.get("Yields")):
        found.append("no Returns")
    examples = doctest.DocTestParser().get_examples(own.get("Examples", ""))
    if not any(example.want for example in examples):
        found.append("no example that prints something")
    return found


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_complete(name):
    assert faults(PUBLIC[name]) == []


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_print_what_the_docstring_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}  # as at a fresh prompt, so each does its own imports
    examples = doctest.DocTestParser().get_doctest(
        docstring(PUBLIC[name]), namespace, name, None, None
    )
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    pyplot.close("all")
    assert not outcome.failed, "".join(report)
    assert not list(tmp_path.iterdir()), "Write only into a temporary folder."


def test_every_kind_of_public_name_is_found():
    assert {
        "hierarchy.ModelError",
        "hierarchy.limits",
        "hierarchy.plot.tornado",
        "hierarchy.PhaseType.fit",
        "hierarchy.Submodel.solve",
        "submodels.PetriNet.transition_names",  # inherited from a class that is not public
    } <= set(PUBLIC)


def test_an_incomplete_docstring_is_caught():
    def rate(mttf, mttr) -> float:
        """The rate of failures.

        Parameters
        ----------
        mttf, count : float
            Only mentions mttr.

        Examples
        --------
        >>> silent = 1
        """

    assert faults(lambda: None) == ["no docstring"]
    assert faults(rate) == [
        "Parameters lacks mttr",
        "Parameters has the unknown count",
        "no Returns",
        "no example that prints something",
    ]
