"""The XML of an XDMF file: what its elements refer to, and the arrays of its data items."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from goafem_dolfinx._support import hdf5
from goafem_dolfinx.formats.contents import Unreadable
from goafem_dolfinx.formats.parsing import companion, integers, numbers, text_of, xml_root


class Document:
    """An XDMF file, with the files that it includes."""

    def __init__(self, path: Path) -> None:
        self._path, self._top = path, Element("")
        self._top.append(xml_root(path.read_bytes()))
        self._homes = dict.fromkeys(self._top.iter(), self)
        self._included: dict[str, Document] = {"": self}
        self.root = self._top[0]

    def children(self, parent: Element, tag: str) -> list[Element]:
        """The children with a tag, be they written out, included or referred to."""
        expanded = [element for child in parent for element in self._expanded(child)]
        return [self._referred(child) for child in expanded if child.tag == tag]

    def array(self, parent: Element) -> np.ndarray:
        """The array of an element's data item."""
        return self.values(self.children(parent, "DataItem")[0])

    def values(self, item: Element) -> np.ndarray:
        """The array of a data item."""
        shape = [int(length) for length in item.get("Dimensions", "-1").split()]
        kind = item.get("ItemType", item.get("Type", "Uniform"))
        if kind.lower() == "hyperslab":
            selection, whole = map(self.values, self.children(item, "DataItem"))
            return whole[_slices(*integers(selection).reshape(3, -1))].reshape(shape)
        if kind.lower() in ("function", "coordinates", "coordinate", "collection", "tree"):
            raise Unreadable(f"has a data item of type {kind}. Write it with plain arrays.")
        number = item.get("DataType", item.get("NumberType", "Float")).lower()
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        path = self._homes[item]._path
        if storage == "XML":
            files = [companion(path, child.attrib["href"]) for child in item]
            values = numbers(b" ".join([text.encode(), *map(text_of, files)]))
            values = values if number == "float" else integers(values)
        elif storage == "HDF":
            values = _from_hdf5(path, text)
        elif storage == "BINARY":
            order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
            size = 1 if number.endswith("char") else item.get("Precision", "4")
            dtype = f"{order}{number[0] if number[0] in 'fu' else 'i'}{size}"
            data = companion(path, text).read_bytes()
            values = np.frombuffer(data, dtype, np.prod(shape), int(item.get("Seek", 0)))
        else:
            raise Unreadable(f"stores its arrays as {storage}. Write it with HDF5 or XML data.")
        return values.astype(np.float64 if values.dtype.kind == "f" else np.int64).reshape(shape)

    def _expanded(self, element: Element) -> list[Element]:
        """An element, or those that it includes, which may include others."""
        if not element.tag.endswith("}include"):
            return [element]
        included = self._include(self._homes[element], element)
        return [expanded for other in included for expanded in self._expanded(other)]

    def _include(self, home: "Document", element: Element) -> list[Element]:
        if (name := element.get("href", "")) not in home._included:
            home._included[name] = Document(companion(home._path, name))
            self._homes |= home._included[name]._homes
        home = home._included[name]
        scheme, _, pointer = element.get("xpointer", "element(/1)").strip()[:-1].partition("(")
        if scheme != "element":
            return home._find(pointer)
        target = home._top
        for step in pointer.strip("/").split("/"):
            target = target[int(step) - 1]
        return [target]

    def _referred(self, element: Element) -> Element:
        if (reference := element.get("Reference")) is None:
            return element
        targets = self._homes[element]._find(
            (element.text or "") if reference == "XML" else reference
        )
        if not targets:
            raise ValueError(f"a {element.tag} refers to one that is not there")
        return self._referred(targets[0])

    def _find(self, xpath: str) -> list[Element]:
        """The elements at an XPath. ElementTree lacks "or", and counts before it filters."""
        xpath, _, wanted = xpath.strip().partition("/*[self::")
        reached = [self._top]
        for slashes, step, position in re.findall(
            r"(/+)((?:[^/\[]|\[@[^]]*])+)(?:\[(\d+)])?", xpath
        ):
            matches = [parent.findall(f".{slashes}{step}") for parent in reached]
            chosen = slice(int(position) - 1, int(position)) if position else slice(None)
            reached = [element for match in matches for element in match[chosen]]
        if wanted:
            tags = re.findall(r"(?:^|self::)(\w+)", wanted)
            reached = [child for parent in reached for child in parent if child.tag in tags]
        return reached


def _slices(starts: np.ndarray, strides: np.ndarray, counts: np.ndarray) -> tuple[slice, ...]:
    return tuple(map(slice, starts, starts + strides * counts, strides))


def _from_hdf5(path: Path, text: str) -> np.ndarray:
    """The array at "file:dataset". OpenGeoSys adds "|starts:strides:counts:shape"."""
    text, _, selection = text.partition("|")
    name, dataset = text.rsplit(":", 1)
    with hdf5.File(companion(path, name.strip()), "r") as file:
        array = file[dataset.strip()]
        if not selection:
            return np.asarray(array)
        starts, strides, counts = (integers(numbers(part)) for part in selection.split(":")[:3])
        return np.asarray(array[_slices(starts, strides, counts)[: array.ndim]])
