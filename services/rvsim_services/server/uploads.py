"""Loads the scenario of a CreateRun request, which can never name a path on the server."""

import tempfile
from importlib.resources import files
from pathlib import Path, PurePosixPath

from rvsim.errors import nearest
from rvsim.inputs.scenario import builtin_names, load_study
from rvsim.scenario.study import Study
from rvsim_api.v1 import rvsim_pb2 as pb
from rvsim_services.server.rejections import exhausted, invalid, not_found, quoted

_SCENARIO = "upload.toml"
_MOST_FILES = 64


def requested_study(request: pb.CreateRunRequest) -> Study:
    if request.HasField("upload"):
        return _uploaded(request.upload)
    if not (name := request.builtin):
        raise invalid("give a built-in scenario's name, or an upload")
    if name not in builtin_names():
        hint = nearest(name[:80], builtin_names())
        raise not_found(f"there is no built-in scenario {quoted(name)}; {hint}")
    # By its own path, since a file of that name in the server's folder would come first.
    return load_study(str(files("rvsim.inputs") / "builtin" / f"{name}.toml"))


def _uploaded(upload: pb.Upload) -> Study:
    if not upload.toml.strip():
        raise invalid("upload.toml is empty; give the scenario's text")
    if len(upload.files) > _MOST_FILES:
        raise exhausted(f"an upload may have {_MOST_FILES} files")
    with tempfile.TemporaryDirectory(prefix="rvsim-upload-") as name:
        folder = Path(name)
        (folder / _SCENARIO).write_bytes(upload.toml.encode())
        for given, content in upload.files.items():
            _write(folder, given, content)
        return load_study(folder / _SCENARIO, confined=True)


def _write(folder: Path, given: str, content: bytes) -> None:
    relative = PurePosixPath(given.replace("\\", "/"))
    usable = 0 < len(relative.parts) <= 16 and len(given.encode()) < 255 and given.isprintable()
    if not usable or relative.is_absolute() or ".." in relative.parts:
        raise invalid(f"upload.files: {quoted(given)} must be a short relative path without '..'")
    try:
        (folder / relative).parent.mkdir(parents=True, exist_ok=True)
        with (folder / relative).open("xb") as file:
            file.write(content)
    except (FileExistsError, NotADirectoryError):
        raise invalid(f"upload.files: {quoted(given)} clashes with another file's path") from None
