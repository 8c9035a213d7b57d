"""These tests run the examples in the public docstrings, and check that each is complete."""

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


def public_members(kind):
    """Yield a class's public methods and properties, with those inherited from the library."""
    for name in dir(kind):
        owner = next(base for base in kind.__mro__ if name in vars(base))
        if name.startswith("_") or owner.__module__.partition(".")[0] not in PACKAGES:
            continue
        member = vars(owner)[name]
        if isinstance(member, classmethod | staticmethod):
            member = member.__func__
        if inspect.isfunction(member) or is_property(member):
            yield name, member


def is_property(target):
    return isinstance(target, property | cached_property)


def public_names():
    """Return each public object by name. An inherited member appears once, under its base class.

    The objects are found from `__all__`, because doctest's own finder goes by `__module__`, which
    for the errors is not the module that defines them.
    """
    exported = [
        (f"{module.__name__}.{name}", getattr(module, name))
        for module in (hierarchy, hierarchy.plot, submodels)
        for name in module.__all__
        if name != "__version__"
    ]
    names = {target: name for name, target in exported}
    classes = [target for target in names if inspect.isclass(target)]
    for kind in sorted(classes, key=lambda kind: len(kind.__mro__)):
        for name, member in public_members(kind):
            names.setdefault(member, f"{names[kind]}.{name}")
    return {name: target for target, name in names.items()}


PUBLIC = public_names()
WITH_EXAMPLES = [name for name, target in PUBLIC.items() if not is_property(target)]


def docstring(target):
    """Return an object's own docstring. `inspect.getdoc` would fall back on a base class's."""
    return inspect.cleandoc(target.__doc__ or "")


def sections(target):
    """Return the text of each numpy-style section of a docstring, by its heading."""
    _, *parts = HEADING.split(docstring(target))
    return {title: text.strip("\n") for title, text in zip(parts[::2], parts[1::2], strict=True)}


def parameters(target):
    """Return the names that a caller can pass. Modules, errors and protocols have none."""
    if inspect.ismodule(target):
        return set()
    if inspect.isclass(target) and (issubclass(target, Exception) or is_protocol(target)):
        return set()
    return set(inspect.signature(target).parameters) - {"self", "cls"}


def is_protocol(kind):
    return getattr(kind, "_is_protocol", False)


def described_parameters(target):
    """Return the names before the colon in the unindented lines of the section `Parameters`."""
    entries = re.findall(r"^[^\s:][^:\n]*", sections(target).get("Parameters", ""), re.MULTILINE)
    return {name for entry in entries for name in re.findall(r"\w+", entry)}


def returns_something(target):
    return inspect.isfunction(target) and inspect.signature(target).return_annotation is not None


def docstring_faults(target):
    """Return what a docstring lacks, and the parameters that it describes in error."""
    if not docstring(target):
        return ["no docstring"]
    if is_property(target):
        return []
    found, own = [], sections(target)
    taken, described = parameters(target), described_parameters(target)
    found += [f"Parameters lacks {name}" for name in sorted(taken - described)]
    found += [f"Parameters has the unknown {name}" for name in sorted(described - taken)]
    if returns_something(target) and not (own.get("Returns") or own.get("Yields")):
        found.append("no Returns")
    examples = doctest.DocTestParser().get_examples(own.get("Examples", ""))
    if not any(example.want for example in examples):
        found.append("no example that prints something")
    return found


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_complete(name):
    assert docstring_faults(PUBLIC[name]) == []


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

    assert docstring_faults(lambda: None) == ["no docstring"]
    assert docstring_faults(rate) == [
        "Parameters lacks mttr",
        "Parameters has the unknown count",
        "no Returns",
        "no example that prints something",
    ]
