"""A file's content as an XML tree, or the name of the other format that it is in."""

import re
from xml.etree import ElementTree

from hierarchy import ModelError
from hierarchy.base import files

_DECLARED = re.compile(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)")
_AS_PNML = "Export it as PNML."
_AS_PNPRO = "Import it into GreatSPN's editor, and save it as PNPRO."
# How the content begins, the format, and the remedy.
_NOT_XML = (
    (rb"\s*\|0\|", "GreatSPN's .net format", _AS_PNPRO),
    (rb"\s*\|256", "GreatSPN's .def format", _AS_PNPRO),
    (rb"PK\x03\x04|\x1f\x8b", "a compressed archive", "Unpack it first."),
    (rb"\s*\\beginnet", "the APNN format", _AS_PNML),
    (rb"\s*(#.*\s+)*(net|tr|pl) ", "Tina's .net format", _AS_PNML),
    (rb"\s*(\{[^}]*\}\s*)*PLACE\b", "LoLA's format", _AS_PNML),
    (rb"\s*(pn|spn|gspn|xspn) *\[", "the ANDL format", _AS_PNML),
    (rb'\s*\{[\s\S]*"jani-version"', "the JANI format", "Read the net that it was made from."),
)
_ROOTS = {
    "Snoopy": "Snoopy's",
    "workspaceElements": "CPN Tools'",
    "tpn-editor": "ORIS's",
    "TPN": "Romeo's",
}


def _another(name: str, remedy: str) -> ModelError:
    return ModelError(f"it is {name}, and only PNPRO and PNML are read. {remedy}")


def document(content: bytes) -> ElementTree.Element:
    """The tree of a <project>, <pnml> or <net>, without namespaces."""
    for start, name, remedy in _NOT_XML:
        if re.match(start, content[:2000].removeprefix(b"\xef\xbb\xbf")):
            raise _another(name if name.startswith("a ") else f"in {name}", remedy)
    root = _parsed(content)
    is_timenet = "timenet" in root.tag.lower() or "netclass" in root.attrib
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {key.rpartition("}")[2]: value for key, value in element.attrib.items()}
    if maker := "TimeNET's" if is_timenet else _ROOTS.get(root.tag):
        raise _another(f"in {maker} format", _AS_PNML)
    if root.tag not in ("project", "pnml", "net"):
        raise ModelError(f"it starts with <{root.tag}>, so it is neither PNPRO nor PNML.")
    return root


def _parsed(content: bytes) -> ElementTree.Element:
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import fromstring

    declared = _DECLARED.match(content)
    text = files.decode(content, declared[1].decode() if declared else None, "Save it as UTF-8.")
    try:
        return fromstring(re.sub(r"^<\?xml[^>]*\?>", "", text.strip().rstrip("\x1a")))
    except DefusedXmlException:
        raise ModelError(
            "it declares XML entities, which are never expanded. Remove them."
        ) from None
    except (ElementTree.ParseError, UnicodeError) as error:
        raise ModelError(f"it is not well-formed XML: {error}. Save it again.") from None
