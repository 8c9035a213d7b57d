"""Safe parsing of a net's file as XML. A file in another known format is rejected by name."""

import re
from xml.etree import ElementTree

from hierarchy import ModelError
from hierarchy.base import files

_DECLARED_ENCODING = re.compile(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)")
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_SIGNATURE_BYTES = 2000  # how much of the file is searched for the signature of a format
_EXPORT_AS_PNML = "Export it as PNML."
_SAVE_AS_PNPRO = "Import it into GreatSPN's editor, and save it as PNPRO."
# Each row has a pattern for the start of a file, what such a file is, and the remedy.
_NON_XML_FORMATS = (
    (rb"\s*\|0\|", "in GreatSPN's .net format", _SAVE_AS_PNPRO),
    (rb"\s*\|256", "in GreatSPN's .def format", _SAVE_AS_PNPRO),
    (rb"PK\x03\x04|\x1f\x8b", "a compressed archive", "Unpack it first."),
    (rb"\s*\\beginnet", "in the APNN format", _EXPORT_AS_PNML),
    (rb"\s*(#.*\s+)*(net|tr|pl) ", "in Tina's .net format", _EXPORT_AS_PNML),
    (rb"\s*(\{[^}]*\}\s*)*PLACE\b", "in LoLA's format", _EXPORT_AS_PNML),
    (rb"\s*(pn|spn|gspn|xspn) *\[", "in the ANDL format", _EXPORT_AS_PNML),
    (rb'\s*\{[\s\S]*"jani-version"', "in the JANI format", "Read the net that it was made from."),
)
_TOOL_BY_ROOT_TAG = {
    "Snoopy": "Snoopy's",
    "workspaceElements": "CPN Tools'",
    "tpn-editor": "ORIS's",
    "TPN": "Romeo's",
}


def parse_document(content: bytes) -> ElementTree.Element:
    """Return the root of a file, which is a <project>, <pnml> or <net>, without namespaces."""
    start = content[:_SIGNATURE_BYTES].removeprefix(_BYTE_ORDER_MARK)
    for signature, description, remedy in _NON_XML_FORMATS:
        if re.match(signature, start):
            raise _other_format_error(description, remedy)
    root = _parse_xml(content)
    is_timenet = "timenet" in root.tag.lower() or "netclass" in root.attrib
    # ElementTree writes a name in a namespace as "{namespace}name".
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {key.rpartition("}")[2]: value for key, value in element.attrib.items()}
    if tool := "TimeNET's" if is_timenet else _TOOL_BY_ROOT_TAG.get(root.tag):
        raise _other_format_error(f"in {tool} format", _EXPORT_AS_PNML)
    if root.tag not in ("project", "pnml", "net"):
        raise ModelError(f"it starts with <{root.tag}>, so it is neither PNPRO nor PNML.")
    return root


def _other_format_error(description: str, remedy: str) -> ModelError:
    return ModelError(f"it is {description}, and only PNPRO and PNML are read. {remedy}")


def _parse_xml(content: bytes) -> ElementTree.Element:
    """Decode and parse the content, without expanding any XML entity that it declares."""
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import fromstring

    declared = _DECLARED_ENCODING.match(content)
    text = files.decode(content, declared[1].decode() if declared else None, "Save it as UTF-8.")
    # The text is decoded, so its declaration is dropped. So is a DOS end-of-file character.
    text = re.sub(r"^<\?xml[^>]*\?>", "", text.strip().rstrip("\x1a"))
    try:
        return fromstring(text)
    except DefusedXmlException:
        raise ModelError(
            "it declares XML entities, which are never expanded. Remove them."
        ) from None
    except (ElementTree.ParseError, UnicodeError) as error:
        raise ModelError(f"it is not well-formed XML: {error}. Save it again.") from None
