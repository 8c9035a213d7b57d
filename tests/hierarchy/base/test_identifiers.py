"""A renamed class, field or method keeps its digest if it declares its released name."""

import sys

import attrs
import pytest

from hierarchy.base import identifiers
from hierarchy.base.identifiers import identified_as
from hierarchy.parallel.fingerprint import fingerprint
from hierarchy.sweeps import first_digest


@pytest.fixture
def library_class(monkeypatch):
    """Make a class count as one of the library's, which a digest knows by name alone."""

    def install(kind):
        kind.__module__, kind.__qualname__ = identifiers.__name__, kind.__name__
        monkeypatch.setattr(sys.modules[kind.__module__], kind.__name__, kind, raising=False)
        return kind

    return install


@pytest.mark.parametrize("digest", [fingerprint, first_digest.fingerprint])
@pytest.mark.parametrize("is_attrs", [True, False])
def test_a_renamed_class_keeps_its_digest(digest, is_attrs, library_class):
    def bound_method(name, field, method, decorator=lambda kind: kind):
        def function(self):
            return getattr(self, field)

        function.__name__ = method
        members = {method: function, "__init__": lambda self, x: setattr(self, field, x)}
        kind = type(name, (), members)
        if is_attrs:
            kind = attrs.make_class(name, [field], class_body={method: function})
        return getattr(library_class(decorator(kind))(2.5), method)

    released = digest(bound_method("Dial", "pace", "read"))
    declared = identified_as("Dial", speed="pace", value="read")
    assert digest(bound_method("UsageClock", "speed", "value", declared)) == released
    assert digest(bound_method("UsageClock", "speed", "value")) != released
