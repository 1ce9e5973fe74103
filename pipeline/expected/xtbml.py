"""XTbML, the Society of Actuaries' format for rate tables: reading it as it is written, and writing it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from pipeline.core.arrays import Floats, Integers
from pipeline.core.errors import InputError

LIFESTUDY_PROVIDER = "Lifestudy"
_SCALE_TYPES = {"age": ("Age", "3"), "duration": ("Ordinal Date", "2")}
_CLASSIFICATION = ("TableIdentity", "TableName", "ContentType", "TableDescription", "ProviderName")


@dataclass(frozen=True)
class XtbmlTable:
    """One table of a file. Empty cells are left out, and so is an axis that is declared but not used."""

    description: str
    axes: dict[str, Integers]
    """Each value's place on each axis, by the axis's name in lower case."""
    values: Floats


@dataclass(frozen=True)
class Xtbml:
    """A file's description and its tables."""

    identity: str
    name: str
    content_type: str
    description: str
    provider: str
    tables: list[XtbmlTable]


def read_xtbml(content: bytes, source: str) -> Xtbml:
    """Parse a file, without judging what its numbers are."""
    if b"<!ENTITY" in content:
        raise InputError(f"{source}: XTbML needs no entity declarations. Remove them.")
    try:
        root = ElementTree.fromstring(content)
        tables = [_table(table) for table in root.findall("Table")]
    except ElementTree.ParseError as error:
        raise InputError(f"{source}: not well-formed XML ({error}). Download it again.") from None
    except (ValueError, KeyError, OverflowError) as error:
        raise InputError(f"{source}: a table is malformed ({error}). Download it again.") from None
    if root.tag != "XTbML" or not tables:
        raise InputError(f"{source}: this XML holds no XTbML table. Check the path.")
    about = [root.findtext(f"ContentClassification/{tag}", "").strip() for tag in _CLASSIFICATION]
    return Xtbml(about[0], about[1], about[2], about[3], about[4], tables)


def _table(table: Element) -> XtbmlTable:
    declared = [axis.findtext("AxisName") or "" for axis in table.iterfind("MetaData/AxisDef")]
    places, values = [], []
    for axis in table.iterfind("Values/Axis"):
        outer = [int(axis.attrib["t"])] if "t" in axis.attrib else []
        for cell in axis.iter("Y"):
            if (cell.text or "").strip():
                places.append([*outer, int(cell.attrib["t"])])
                values.append(float(cell.text or ""))
    scaling = float(table.findtext("MetaData/ScalingFactor") or 0)
    return make_table(table.findtext("MetaData/TableDescription", "").strip(), declared, places, values, scaling)


def make_table(
    description: str, axes: Sequence[str], places: Sequence[Sequence[int]], values: Sequence[float], scaling: float
) -> XtbmlTable:
    """A table from its axes' names, and each value's place on them. Raises ValueError if they do not fit."""
    if scaling:
        raise ValueError("its ScalingFactor is not 0, and scaled values are not read")
    declared, keys = [name.strip().lower() for name in axes], np.array(places, dtype=np.int64).T
    if not values or len(keys) > len(set(declared)):
        raise ValueError("it has no values, or more axes than it declares")
    # One published table misspells its axis.
    names = ["duration" if name == "duation" else name for name in declared]
    # Another declares year and age in the opposite order to its values.
    if names == ["year", "age"] and len(keys) == 2 and keys[0].max() < 1000 < keys[1].min():
        names.reverse()
    return XtbmlTable(description, dict(zip(names, keys, strict=False)), np.array(values))


def write_xtbml(name: str, description: str, tables: Sequence[XtbmlTable]) -> bytes:
    """A file of mortality tables, each by age, or by age at issue and duration in that order."""

    def add(parent: Element, tag: str, text: object = None, **attributes: str) -> Element:
        element = SubElement(parent, tag, attributes)
        # XML 1.0 has no way to write most control characters.
        element.text = None if text is None else re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", str(text))
        return element

    def add_each(parent: Element, **texts: object) -> None:
        for tag, text in texts.items():
            add(parent, tag, text)

    root, keyword = Element("XTbML"), "Select" if any("duration" in table.axes for table in tables) else "Aggregate"
    about = add(root, "ContentClassification")
    add_each(about, TableIdentity=0, ProviderDomain="", ProviderName=LIFESTUDY_PROVIDER, TableReference="")
    add(about, "ContentType", "Insured Lives Mortality", tc="4")
    add_each(about, TableName=name, TableDescription=description, Comments="", KeyWord=keyword)
    for source in tables:
        table = add(root, "Table")
        metadata = add(table, "MetaData")
        add(metadata, "ScalingFactor", 0)
        add(metadata, "DataType", "Floating Point", tc="2")
        add(metadata, "Nation", "Unknown", tc="0")
        add(metadata, "TableDescription", source.description)
        for key, places in source.axes.items():
            definition, (scale, code) = add(metadata, "AxisDef", id=key.title()), _SCALE_TYPES[key]
            add(definition, "ScaleType", scale, tc=code)
            add_each(
                definition, AxisName=key.title(), MinScaleValue=min(places), MaxScaleValue=max(places), Increment=1
            )
        values, rows = add(table, "Values"), dict[tuple[int, ...], Element]()
        for *outer, place, rate in zip(*source.axes.values(), source.values, strict=True):
            if tuple(outer) not in rows:
                rows[tuple(outer)] = add(add(values, "Axis", t=str(outer[0])) if outer else values, "Axis")
            add(rows[tuple(outer)], "Y", repr(float(rate)), t=str(place))
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))
