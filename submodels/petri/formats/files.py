"""`read_net` and `write_net`."""

import os
from collections.abc import Mapping
from xml.etree import ElementTree

from hierarchy import ModelError
from hierarchy.base import checks, files
from submodels.petri.expressions import Expression
from submodels.petri.formats import pnml_reader, pnpro_reader, pnpro_writer
from submodels.petri.formats.xml_document import document
from submodels.petri.net import PetriNet


def read_net(
    path: str | os.PathLike[str],
    *,
    measures: Mapping[str, Expression] | None = None,
    net: str | None = None,
    **parameters: float,
) -> PetriNet:
    """Open GreatSPN's PNPRO, or PNML from PIPE, Storm or the standard.

    The file means what it does in its own tool. An exponential transition that states no servers
    has infinitely many in PNPRO, and one in PNML.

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
        has colours, fluid places, a delay that is not exponential, fixed, uniform or Erlang, or any
        element or attribute that is neither understood nor known to be harmless.

    Warns
    -----
    UserWarning
        If PNML has no timing at all, a rate or weight in PNPRO drops a remainder, or general
        transitions differ in priority or weight.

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
        root = document(content)
        return (pnpro_reader if root.tag == "project" else pnml_reader).read(root, net, parameters, measures)
    except ModelError as error:
        raise type(error)(f"{os.fspath(path)}: {error}") from None


def write_net(net: PetriNet, path: str | os.PathLike[str]) -> None:
    """Save a net as PNPRO, which `read_net` reads back equal.

    Names, expressions and capacities are reworded as GreatSPN needs them, and the originals are
    kept in attributes that it ignores.

    Parameters
    ----------
    net : PetriNet
        The net to save.
    path : str or path
        The file. One that exists is replaced in one step.

    Raises
    ------
    ModelError
        If the file cannot be written, a name holds a character that XML cannot, or a delay is not
        fixed, uniform or Erlang.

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
    root = pnpro_writer.write(net)
    ElementTree.indent(root)
    if any(each.get("type") == "GEN" and each.get("nservers") != "1" for each in root.iter()):
        checks.warn("GreatSPN gives a general transition one server, so only read_net keeps more.")
    text = ElementTree.tostring(root, encoding="unicode")
    if bad := files.NOT_XML.search(text):
        raise ModelError(f"A name holds the character {bad[0]!r}, which XML cannot. Rename it.")
    if any("Log[" in each.get(key, "") for each in root.iter() for key in pnpro_writer.REWORDED):
        checks.warn("GreatSPN's grammar has no Log, so only read_net can open this net.")
    files.save(path, f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n'.encode())
