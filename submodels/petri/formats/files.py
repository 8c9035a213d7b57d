"""`read_net` and `write_net`, which read a net from PNPRO or PNML and save it as PNPRO."""

import os
from collections.abc import Mapping
from xml.etree import ElementTree

from hierarchy import ModelError
from hierarchy.base import checks, files
from submodels.petri.expressions import Expression
from submodels.petri.formats.pnml_reader import read_pnml
from submodels.petri.formats.pnpro_reader import read_pnpro
from submodels.petri.formats.pnpro_writer import TRANSLATED_ATTRIBUTES, project_element
from submodels.petri.formats.xml_document import parse_document
from submodels.petri.net import PetriNet


def read_net(
    path: str | os.PathLike[str],
    *,
    measures: Mapping[str, Expression] | None = None,
    net: str | None = None,
    **parameters: float,
) -> PetriNet:
    """Read a net from GreatSPN's PNPRO, or from PNML as PIPE, Storm or the standard writes it.

    The net behaves as it does in the tool that wrote the file. For example, an exponential
    transition that states no number of servers has infinitely many in PNPRO, and one in PNML.

    Parameters
    ----------
    path : str or path
        The file to read. The format is detected from its content.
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
        has colours, fluid places, a delay that is not exponential, fixed, uniform or Erlang, or any
        element or attribute that is neither understood nor known to be harmless.

    Warns
    -----
    UserWarning
        If PNML has no timing at all; if a rate or weight in PNPRO, such as `#p/2`, is an integer
        division in GreatSPN and so drops the remainder; or if general (non-exponential) transitions
        differ in priority or weight.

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
        root = parse_document(content)
        read = read_pnpro if root.tag == "project" else read_pnml
        return read(root, net, parameters, measures)
    except ModelError as error:
        raise type(error)(f"{os.fspath(path)}: {error}") from None


def write_net(net: PetriNet, path: str | os.PathLike[str]) -> None:
    """Save a net as PNPRO, from which `read_net` reads an equal net.

    Names, expressions and capacities are translated into GreatSPN's grammar, and the originals are
    kept in attributes that GreatSPN ignores.

    Parameters
    ----------
    net : PetriNet
        The net to save.
    path : str or path
        The file to write. An existing file is replaced atomically.

    Raises
    ------
    ModelError
        If the file cannot be written, a name holds a character that XML cannot, or a transition
        has a `delay`, in place of an exponential `rate`, that is not fixed, uniform or Erlang.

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
    root = project_element(net)
    ElementTree.indent(root)
    # In PNPRO, the type "GEN" is a general transition, whose delay is not exponential.
    if any(each.get("type") == "GEN" and each.get("nservers") != "1" for each in root.iter()):
        checks.warn("GreatSPN gives a general transition one server, so only read_net keeps more.")
    text = ElementTree.tostring(root, encoding="unicode")
    if illegal := files.NOT_XML.search(text):
        raise ModelError(f"A name holds the character {illegal[0]!r}, which XML cannot. Rename it.")
    if any("Log[" in each.get(key, "") for each in root.iter() for key in TRANSLATED_ATTRIBUTES):
        checks.warn("GreatSPN's grammar has no Log, so only read_net can open this net.")
    files.save(path, f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n'.encode())
