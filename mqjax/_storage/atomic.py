"""Replacing a file so that a reader, or a crash, finds either the whole earlier file or the whole new one.

The new bytes go to a temporary file in the same folder, which is synchronised and then renamed over the target.
"""

from __future__ import annotations

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Iterable

_NEW_FILE_MODE = 0o666  # what `open` asks for, before the umask


def write_atomically(path: str, pieces: Iterable[bytes | memoryview]) -> None:
    """Write the pieces, in order, to this path. An earlier file's mode is kept, and a failure leaves nothing behind."""
    target = os.path.realpath(path)  # a link keeps pointing at the file
    folder = os.path.dirname(target)
    if not os.path.isdir(folder):
        raise FileNotFoundError(errno.ENOENT, "The folder to save in does not exist", folder)
    earlier_mode = _mode_of_replaceable(target, path)
    temporary = os.path.join(folder, f".mqjax-{secrets.token_hex(8)}.tmp")
    try:
        _write_new_file(temporary, pieces, _NEW_FILE_MODE if earlier_mode is None else earlier_mode)
        if earlier_mode is not None:
            with contextlib.suppress(PermissionError):  # some file systems have no modes
                os.chmod(temporary, earlier_mode)  # the umask applies to new files only
        os.replace(temporary, target)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
        raise
    _synchronise_folder(folder)


def _mode_of_replaceable(target: str, path: str) -> int | None:
    """The mode of the file at `target`, or None if there is none. Errors name `path`, which the caller gave."""
    if not os.path.exists(target):
        return None
    mode = os.stat(target).st_mode
    if not stat.S_ISREG(mode):
        raise ValueError(f"{path} is a folder or a device. Give the path of a file.")
    if not os.access(target, os.W_OK):  # a rename would ignore that
        raise PermissionError(errno.EACCES, "The file is read-only", path)
    return stat.S_IMODE(mode)


def _write_new_file(path: str, pieces: Iterable[bytes | memoryview], mode: int) -> None:
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        for piece in pieces:
            file.write(piece)
        file.flush()
        os.fsync(file.fileno())


def _synchronise_folder(folder: str) -> None:
    """Make a rename durable, on systems where a folder can be synchronised."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
