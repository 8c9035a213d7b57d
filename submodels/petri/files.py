"""`read_net` and `write_net`."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

from hierarchy import ModelError
from hierarchy.base import checks, files
from submodels.petri import pnml, pnpro
from submodels.petri.expressions import Expression
from submodels.petri.net import PetriNet

_DECLARED = re.compile(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def _document(content: bytes) -> ElementTree.Element:
    """The XML tree, without namespaces."""
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import fromstring

    declared = _DECLARED.match(content)
    text = files.decode(content, declared[1].decode() if declared else None, "Save it as UTF-8.")
    try:
        root = fromstring(re.sub(r"^<\?xml[^>]*\?>", "", text.strip().rstrip("\x1a")))
    except DefusedXmlException:
        raise ModelError(
            "it declares XML entities, which are never expanded. Remove them."
        ) from None
    except (ElementTree.ParseError, UnicodeError) as error:
        raise ModelError(f"it is not well-formed XML: {error}. Save it again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {key.rpartition("}")[2]: value for key, value in element.attrib.items()}
    return root


def read_net(
    path: str | os.PathLike[str],
    *,
    measures: Mapping[str, Expression] | None = None,
    net: str | None = None,
    **parameters: float,
) -> PetriNet:
    """Open GreatSPN's PNPRO, or PNML from PIPE, Storm or the standard.

    A timed transition that states no servers has infinitely many in PNPRO, and one in PNML.

    Parameters
    ----------
    path : str or path
        The file. Its content tells the format.
    measures : mapping of str to str, optional
        Measures to attach to the net, as for `PetriNet`. Other tools' queries are not read.
    net : str, optional
        The name of the net, where the file holds several.
    **parameters : float
        Values that override the file's constants, templates and named rates.

    Returns
    -------
    PetriNet
        The net, without its layout and comments.

    Raises
    ------
    ModelError
        If the file cannot be read, is in neither format, or declares XML entities; or if the net
        has colours, general distributions, fluid places, or reset or tagged arcs.

    Examples
    --------
    >>> import tempfile
    >>> import submodels as sm
    >>> make = sm.Timed("make", rate=3, inputs={"press": 1}, outputs={"press": 1})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sm.write_net(sm.PetriNet({"press": 1}, [make]), f"{folder}/press.pnpro")
    ...     net = sm.read_net(f"{folder}/press.pnpro", measures={"throughput": "X(make)"})
    >>> round(net.solve()["throughput"], 3)
    3.0
    """
    content = files.read_bytes(path)
    measures = checks.mapping("read_net", "measures", measures, "name to text")
    try:
        root = _document(content)
        if root.tag not in ("project", "pnml", "net"):
            raise ModelError(f"it starts with <{root.tag}>, so it is neither PNPRO nor PNML.")
        return (pnpro if root.tag == "project" else pnml).read(root, net, parameters, measures)
    except ModelError as error:
        raise type(error)(f"{os.fspath(path)}: {error}") from None


def write_net(net: PetriNet, path: str | os.PathLike[str]) -> None:
    """Save a net as PNPRO, which `read_net` reads back equal.

    The format has no capacities, so they are written both as an attribute and as guards. Names are
    written as they are; GreatSPN itself expects plain identifiers.

    Parameters
    ----------
    net : PetriNet
        The net to save.
    path : str or path
        The file. One that exists is replaced in one step.

    Raises
    ------
    ModelError
        If the file cannot be written, or a name holds a character that XML cannot.

    Examples
    --------
    >>> import tempfile
    >>> import submodels as sm
    >>> net = sm.PetriNet({"raw": 2}, [sm.Timed("mill", rate=3, inputs={"raw": 1})])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sm.write_net(net, f"{folder}/mill.pnpro")
    ...     print(sm.read_net(f"{folder}/mill.pnpro") == net)
    True
    """
    if not isinstance(net, PetriNet):
        raise ModelError(f"write_net takes the net first and then the path, got {net!r} first.")
    root = pnpro.write(net)
    ElementTree.indent(root)
    text = ElementTree.tostring(root, encoding="unicode")
    if bad := _NOT_XML.search(text):
        raise ModelError(f"A name holds the character {bad[0]!r}, which XML cannot. Rename it.")
    content = f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n'.encode()
    try:
        files.write_atomically(Path(path).expanduser(), content)
    except OSError as error:
        raise ModelError(f"Cannot write {os.fspath(path)!r}: {error.strerror}.") from error
