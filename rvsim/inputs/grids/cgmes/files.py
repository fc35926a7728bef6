"""Unpack a CGMES model and parse its RDF/XML files into objects, merged by their ids."""

import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from xml.parsers import expat

from rvsim.errors import InputError, refuse
from rvsim.inputs.files import check_zip, read_bytes
from rvsim.inputs.grids.cgmes.objects import CimModel, CimObject
from rvsim.inputs.grids.common import LIMIT_MB, Findings

_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_NAMESPACES = ("CIM-schema-cim16#", "CIM100#")
_SUFFIXES = (".xml", ".rdf", ".zip")
_DEEPEST = 3  # archives within archives
_NOT_ELECTRICAL = ("Diagram", "TextDiagram", "SvPowerFlow")
# Two values of one of these mean that the files are of different moments.
_STATE = {"p", "q", "step", "sections", "open", "connected", "targetValue", "inService"}


def read_model(path: Path, findings: Findings) -> CimModel:
    """Read a zip file, or a folder of zip and XML files."""
    unpacker = _Unpacker(path)
    files = _folder_files(path) if path.is_dir() else [path]
    documents = [document for file in files for document in unpacker.documents(file, file.name)]
    parser = _Parser(path, CimModel(findings))
    for name, data in sorted(documents, key=lambda document: Path(document[0]).name):
        parser.parse(name, data)
    if not parser.model.all("Terminal"):
        cause = "it holds no CGMES 2.4.15 or 3.0 model; a model needs its EQ and SSH files at least"
        raise refuse(path, "", cause)
    return parser.model


def _folder_files(folder: Path) -> list[Path]:
    try:
        return sorted(file for file in folder.iterdir() if _is_wanted(file.name))
    except OSError as error:
        raise refuse(folder, "", f"cannot be read: {error.strerror}") from None


def _is_wanted(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES) and not name.rpartition("/")[2].startswith(".")


class _Unpacker:
    """One limit on size holds for all the files together."""

    def __init__(self, source: Path) -> None:
        self._source, self._room_mb = source, float(LIMIT_MB)

    def documents(self, file: Path, name: str, depth: int = 1) -> Iterator[tuple[str, bytes]]:
        if not name.lower().endswith(".zip"):
            yield name, self._counted(read_bytes(file, LIMIT_MB))
            return
        place = name if file != self._source else ""
        if depth > _DEEPEST:
            raise refuse(self._source, place, "its archives are nested too deeply; unpack them")
        try:
            check_zip(file, self._room_mb)
            with zipfile.ZipFile(file) as archive:
                wanted = [member for member in archive.infolist() if _is_wanted(member.filename)]
                members = [(m.filename, self._counted(archive.read(m))) for m in wanted]
        except InputError as error:
            raise refuse(self._source, place, error.faults[0].cause) from None
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError):
            raise refuse(self._source, place, "the archive is damaged; pack it again") from None
        for inner_name, data in members:
            if inner_name.lower().endswith(".zip"):
                with tempfile.TemporaryDirectory() as folder:
                    (inner := Path(folder, "inner.zip")).write_bytes(data)
                    yield from self.documents(inner, inner_name, depth + 1)
            else:
                yield inner_name, data

    def _counted(self, data: bytes) -> bytes:
        self._room_mb -= len(data) / 1e6
        if self._room_mb < 0:
            raise refuse(self._source, "", f"its files have more than the limit of {LIMIT_MB} MB")
        return data


class _Parser:
    """CIM XML is flat: objects stand under the root, and their properties under them."""

    def __init__(self, source: Path, model: CimModel) -> None:
        self._source, self.model = source, model
        self._name, self._depth, self._text = "", 0, list[str]()
        self._object: CimObject | None = None
        self._document = 0

    def parse(self, name: str, data: bytes) -> None:
        self._name, self._depth = name, 0
        self._document += 1
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text.append
        try:
            parser.Parse(data.lstrip(), True)
        except (expat.ExpatError, ValueError, LookupError) as error:
            raise refuse(self._source, name, f"this is not whole XML: {error}") from None

    def _refuse_doctype(self, *_: object) -> None:
        cause = "it has a DOCTYPE, which CGMES does not use; entities are never expanded"
        raise refuse(self._source, self._name, cause)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        self._text.clear()
        namespace, _, kind = tag.rpartition(" ")
        if self._depth == 2:
            self._object = None
            if kind == "DifferenceModel":
                raise refuse(self._source, self._name, "it only changes a model; export it whole")
            if "CIM-schema-cim" in namespace and not namespace.endswith(_NAMESPACES):
                raise refuse(self._source, self._name, "only CGMES 2.4.15 and 3.0 are read")
            defined, described = attributes.get(f"{_RDF} ID"), attributes.get(f"{_RDF} about")
            if (given := defined or described) and not kind.startswith(_NOT_ELECTRICAL):
                self._object = self.model.add(_plain_id(given), kind, bool(defined))
        elif self._depth == 3 and (resource := attributes.get(f"{_RDF} resource")):
            is_choice = resource.startswith("http") and "." in resource.partition("#")[2]
            self._text.append(resource.rpartition(".")[2] if is_choice else _plain_id(resource))

    def _end(self, tag: str) -> None:
        if self._depth == 3 and (target := self._object) is not None:
            name, value = tag.rpartition(".")[2], "".join(self._text).strip()
            if name in _STATE and target.values.get(name, value) != value:
                cause = f"another file has another {name} for {target}; give one moment's files"
                raise refuse(self._source, self._name, cause)
            target.values[name] = value
            if name == "ConductingEquipment":
                target.document = self._document
        self._depth -= 1


def _plain_id(text: str) -> str:
    """`#_a1`, `_a1` and `urn:uuid:a1` are one id."""
    return text.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_")
