"""The kernels' machine code on disk: one file for each kernel, signature and kind of machine.

Numba's own cache falls short in four ways. It notices a change only in a kernel's own file, it passes over a folder
that it cannot write to, a full disk or a damaged file ends the call, and it runs damaged code that still unpickles.
"""

import contextlib
import enum
import hashlib
import importlib
import importlib.resources
import inspect
import numbers
import os
import pathlib
import re
import tempfile
import uuid
import warnings
from collections.abc import Iterator
from importlib.resources.abc import Traversable

_PACKAGE = __name__.rpartition(".runtime.")[0]
_IMPORT = re.compile(r"^from (torchmeb\S*) import (\([^)]*\)|.*)", re.MULTILINE)
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_has_warned = False


def source_digest() -> str | None:
    """Of all that ends up in the machine code. None for an install that has no source, such as a frozen program."""
    sources = list(_sources(importlib.resources.files(_PACKAGE)))
    constants = [constant for source in sources for constant in _imported_constants(source)]
    return hashlib.sha256(repr((sources, constants)).encode()).hexdigest() if sources else None


def _sources(folder: Traversable) -> Iterator[str]:
    """The folder may be in a zip."""
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name) if folder.is_dir() else ():
        if entry.is_dir() and entry.name != "__pycache__":
            yield from _sources(entry)
        elif entry.name.endswith(".py") and not entry.name.startswith("."):
            yield entry.read_text("utf-8")


def _imported_constants(source: str) -> Iterator[object]:
    """The numbers and enums that a file takes from the rest of torchmeb. Numba freezes their values in the code."""
    for module, names in _IMPORT.findall(source):
        if not module.startswith(_PACKAGE):
            for name in re.findall(r"\w+", names):
                value = getattr(importlib.import_module(module), name, None)
                for item in vars(value).values() if inspect.ismodule(value) else [value]:
                    if isinstance(item, enum.EnumType):
                        yield list(item)
                    elif isinstance(item, numbers.Number):
                        yield item


def read(name: str, chosen_folder: str) -> bytes | None:
    """What was written under this name. A damaged file counts as absent."""
    for folder in _folders(chosen_folder):
        with contextlib.suppress(OSError):
            content = (folder / name).read_bytes()
            checksum, data = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(name, data):
                return data
        if _is_writable(folder):  # `write` would have gone no further
            break
    return None


def write(name: str, data: bytes, chosen_folder: str) -> None:
    """To the first folder that is writable. Other processes see the whole file or none."""
    folders = _folders(chosen_folder)
    folder = next(filter(_is_writable, folders), None)
    if folder is None:
        raise OSError(f"none of these folders is writable: {', '.join(map(str, folders))}")
    partial = folder / f"{uuid.uuid4().hex}.tmp"
    try:
        partial.write_bytes(_checksum(name, data) + data)
        partial.replace(folder / name)
    except OSError as error:
        raise OSError(f"{error.strerror} in {folder}") from error
    finally:
        partial.unlink(missing_ok=True)


def warn_unsaved(cause: Exception) -> None:
    global _has_warned
    if not _has_warned:
        _has_warned = True
        warnings.warn(
            f"torchmeb cannot save its compiled CPU kernels ({cause}), so each process will compile them again. "
            "Set NUMBA_CACHE_DIR to a writable folder with free space.",
            RuntimeWarning,
            stacklevel=2,
        )


def _folders(chosen_folder: str) -> list[pathlib.Path]:
    """In Numba's order: `NUMBA_CACHE_DIR` if it is set, beside the package, and the user's cache folder."""
    folders = [pathlib.Path(chosen_folder, "torchmeb")] if chosen_folder else []
    folders.append(pathlib.Path(__file__).with_name("__pycache__"))
    users = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    if os.path.isabs(users):  # a user without a home gets "~" back
        folders.append(pathlib.Path(users, "torchmeb"))
    return folders


def _is_writable(folder: pathlib.Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _checksum(name: str, data: bytes) -> bytes:
    return hashlib.sha256(name.encode() + data).digest()
