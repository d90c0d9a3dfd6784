"""Opens users' files, and replaces them safely.

A file is replaced by writing a scratch file beside it, and renaming that once it is whole. So a
process that is killed leaves the old file as it was.
"""

import codecs
import glob
import importlib
import os
import re
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType

from crdme.errors import ModelError, install_hint

# The largest files that are read, so that a wrong file is refused before it fills the memory.
MAX_TEXT_BYTES = 50_000_000
MAX_GEOMETRY_BYTES = 2_000_000_000

PathLike = str | os.PathLike[str]


def import_extra(module: str, name: str) -> ModuleType:
    """Import an optional module, or raise a ModelError on how to install the extra `name`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ModelError(f"this needs {module}. Run: {install_hint(name)}") from None


def resolve_path(folder: Path, file: str) -> str:
    """Return the path of a file that a model in `folder` names.

    If no file has that very name, its backslashes are taken as Windows' separators.
    """
    return str(folder / (file if os.path.exists(folder / file) else file.replace("\\", "/")))


def file_signature(path: PathLike, limit: int) -> tuple[str, int, int]:
    """Check that a path is a file of at most `limit` bytes, and identify its present contents.

    Returns its absolute path, the time of its last change in nanoseconds, and its size in bytes.
    """
    try:
        status = os.stat(path)
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if not os.path.isfile(path):
        raise ModelError(f"{path} is not a file")
    if status.st_size > limit:
        raise ModelError(f"{path} has {status.st_size:,} bytes; the limit is {limit:,}")
    return os.path.abspath(path), status.st_mtime_ns, status.st_size


@contextmanager
def reading(path: PathLike, what: str) -> Iterator[None]:
    """Report whatever a library's reader raises on a damaged file as a ModelError.

    `what` says what the file was taken for, such as "an image".
    """
    try:
        yield
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(f"cannot read {path} as {what}: {error}") from None


def wide_encoding(start: bytes) -> str | None:
    """Return the encoding's name if a file's first bytes are those of UTF-16 or UTF-32, or None."""
    # UTF-32 is tried first, since its little-endian byte order mark begins with that of UTF-16.
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in start[:2]:  # with no mark, an ASCII character in UTF-16 shows by its zero byte
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return None


def read_text(path: PathLike, declared: str | None = None) -> str:
    """Read a text file, and end all its lines with a plain newline.

    It may be UTF-8, UTF-16 or UTF-32. If not, it is read in the encoding `declared`, or else as
    Windows-1252.
    """
    file_signature(path, MAX_TEXT_BYTES)
    with reading(path, "text"):
        data = Path(path).read_bytes()
        if encoding := wide_encoding(data):
            text = data.decode(encoding)
        else:
            try:
                text = data.decode("utf-8")
            except UnicodeDecodeError:
                text = data.decode(declared or "cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # a byte order mark, and DOS's end of file
    return text.replace("\r\n", "\n").replace("\r", "\n")


def create_scratch_file(path: PathLike) -> Path:
    """Create an empty scratch file next to `path`, which shows that `path` can be written.

    For "run.nc" it is named like ".run.1a2b3c4d.part.nc", with eight random hexadecimal digits. A
    long stem is cut, to keep within the file system's limit on names. Symbolic links are followed.
    """
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{target.stem[:100]}.{secrets.token_hex(4)}.part{target.suffix}")
    try:
        if target.exists() and not target.is_file():
            raise ModelError(f"cannot write {path}: it is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise ModelError(f"cannot write {path}: it is read-only")
        scratch.touch(exist_ok=False)
    except OSError as error:
        raise ModelError(f"cannot write {path}: {error.strerror}") from None
    return scratch


def check_writable(path: PathLike) -> None:
    """Refuse a path that cannot be written, before any work is done for it."""
    create_scratch_file(path).unlink(missing_ok=True)


@contextmanager
def _locked(scratch: Path) -> Iterator[bool]:
    """Mark a scratch file as in use, and yield whether that worked. A process's death frees it.

    Windows has no such lock, so there this always yields True. But Windows refuses to delete a file
    that is open, which serves as well.
    """
    with open(scratch, "rb+") as file:
        try:
            if sys.platform != "win32":
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:  # another process holds it, or this file system has no locks
            is_locked = False
        else:
            is_locked = True
        yield is_locked


def _remove_abandoned(scratch: Path) -> None:
    """Delete the scratch files that killed processes have left for the same target as this one."""
    # The scratch files of one target differ only in the eight random digits before ".part".
    start, end = re.split(r"(?<=\.)[0-9a-f]{8}(?=\.part(?:\.[^.]*)?$)", scratch.name)
    for other in scratch.parent.glob(glob.escape(start) + "[0-9a-f]" * 8 + glob.escape(end)):
        if other != scratch:
            with suppress(OSError):
                # If it can be locked, no living process holds it. Close it before deleting it.
                with _locked(other) as abandoned:
                    pass
                if abandoned:
                    other.unlink()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path to write to, which takes the place of `path` if the block succeeds."""
    scratch = create_scratch_file(path)
    try:
        with _locked(scratch):
            _remove_abandoned(scratch)
            yield scratch
            with open(scratch, "rb+") as file:
                os.fsync(file.fileno())
        os.replace(scratch, os.path.realpath(path))
    except OSError as error:
        raise ModelError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        scratch.unlink(missing_ok=True)
