"""The bytes of a file: a signature, a JSON header, raw arrays and a checksum. Nothing in it is compressed or run."""

from __future__ import annotations

import contextlib
import errno
import json
import math
import os
import secrets
import stat
import struct
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

VERSION = 1
_SIGNATURE = b"\x89MQJAX\r\n"  # as in PNG, a transfer in text mode would change it
_PREFIX = struct.Struct("<8sIIQ")  # signature, version, bytes of header, bytes of arrays
_CHECKSUM = struct.Struct("<I")
_MAX_HEADER_BYTES = 2**24
_MAX_AXES = 32
_MAX_AXIS_LENGTH = 2**31 - 1
_DTYPES = {"float32": "<f4", "float64": "<f8"}


class Malformed(ValueError):
    """A file's contents break the format. The message completes 'The file is not valid: ...'."""


def field(node: Any, key: str, kind: Any) -> Any:
    """An entry of a JSON object, checked for its type."""
    value = node.get(key) if isinstance(node, dict) else None
    if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
        raise Malformed(f"{key!r} is missing or has the wrong type")
    return value


def write(path: str, header: dict[str, Any], arrays: list[np.ndarray]) -> None:
    listed = [{"dtype": array.dtype.name, "shape": array.shape} for array in arrays]
    text = json.dumps({**header, "arrays": listed}, allow_nan=False).encode()
    if len(text) > _MAX_HEADER_BYTES:
        raise ValueError(f"Describing this basis takes over {_MAX_HEADER_BYTES} bytes. Select the columns in use.")
    payload = [np.ascontiguousarray(array, _DTYPES[array.dtype.name]).ravel().view(np.uint8).data for array in arrays]
    pieces: list[Any] = [_PREFIX.pack(_SIGNATURE, VERSION, len(text), sum(map(len, payload))), text, *payload]
    checksum = 0
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
    _write_atomically(path, [*pieces, _CHECKSUM.pack(checksum)])


def _write_atomically(path: str, pieces: Iterable[Any]) -> None:
    target = os.path.realpath(path)  # a link keeps pointing at the file
    folder = os.path.dirname(target)
    if not os.path.isdir(folder):
        raise FileNotFoundError(errno.ENOENT, "The folder to save in does not exist", folder)
    earlier = os.stat(target) if os.path.exists(target) else None
    if earlier is not None and not stat.S_ISREG(earlier.st_mode):
        raise ValueError(f"{path} is a folder or a device. Give the path of a file.")
    if earlier is not None and not os.access(target, os.W_OK):  # a rename would ignore that
        raise PermissionError(errno.EACCES, "The file is read-only", path)
    temporary = os.path.join(folder, f".mqjax-{secrets.token_hex(8)}.tmp")
    mode = 0o666 if earlier is None else stat.S_IMODE(earlier.st_mode)
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            for piece in pieces:
                file.write(piece)
            file.flush()
            os.fsync(file.fileno())
        if earlier is not None:
            with contextlib.suppress(PermissionError):  # some file systems have no modes
                os.chmod(temporary, mode)  # the umask applies to new files only
        os.replace(temporary, target)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
        raise
    with contextlib.suppress(OSError):  # makes the rename durable, where a folder can be synchronised
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def read(path: str, max_bytes: int) -> tuple[dict[str, Any], list[np.ndarray]]:
    """The header and the arrays. No size that the file states is trusted before it is checked against the real one."""
    if not stat.S_ISREG(os.stat(path).st_mode):  # opening a pipe would wait for ever
        raise ValueError(f"{path} is a folder or a device. Give the path of a file that mq.save wrote.")
    with open(path, "rb") as file:
        size, prefix = os.fstat(file.fileno()).st_size, file.read(_PREFIX.size)
        header_bytes, array_bytes = _check_prefix(path, prefix, size, max_bytes)
        rest = memoryview(file.read(size - _PREFIX.size))
    end = header_bytes + array_bytes
    if rest[end:] != _CHECKSUM.pack(zlib.crc32(rest[:end], zlib.crc32(prefix))):
        raise ValueError(f"{path} is corrupt: its checksum does not match. Copy or save it again.")
    try:
        header = json.loads(str(rest[:header_bytes], "utf-8"))
    except (ValueError, RecursionError) as error:
        raise Malformed("its header is not JSON, or is nested too deeply") from error
    return header, _split(rest[header_bytes:end], field(header, "arrays", list))


def _check_prefix(path: str, prefix: bytes, size: int, max_bytes: int) -> tuple[int, int]:
    if not _SIGNATURE.startswith(prefix[: len(_SIGNATURE)]):
        raise ValueError(f"{path} is not an mqjax file. mq.load reads only what mq.save wrote.")
    if len(prefix) < _PREFIX.size:
        raise ValueError(f"{path} is truncated: it has only {size} bytes. Copy or save it again.")
    _, version, header_bytes, array_bytes = _PREFIX.unpack(prefix)
    if version > VERSION:
        raise ValueError(f"{path} has format version {version}, newer than the {VERSION} known here. Upgrade mqjax.")
    if version < 1:
        raise Malformed("its format version is 0")
    if size > max_bytes:
        raise ValueError(f"{path} is too large: {size:,} bytes, and max_bytes={max_bytes:,}. Raise that to load it.")
    stated = _PREFIX.size + header_bytes + array_bytes + _CHECKSUM.size
    if size != stated:
        fault = "truncated" if size < stated else "corrupt"
        raise ValueError(
            f"{path} is {fault}: it has {size:,} bytes, and should have {stated:,}. Copy or save it again."
        )
    if header_bytes > _MAX_HEADER_BYTES:
        raise Malformed(f"its header is too large, at over {_MAX_HEADER_BYTES:,} bytes")
    return header_bytes, array_bytes


def _split(payload: memoryview, listed: list[Any]) -> list[np.ndarray]:
    arrays, start = [], 0
    for entry in listed:
        name, shape = field(entry, "dtype", str), field(entry, "shape", list)
        if name not in _DTYPES:
            raise Malformed("an array is neither float32 nor float64")
        if len(shape) > _MAX_AXES or not all(type(n) is int and 0 <= n <= _MAX_AXIS_LENGTH for n in shape):
            raise Malformed("an array has an impossible shape")
        stop = start + math.prod(shape) * np.dtype(name).itemsize
        if stop > len(payload) or math.prod(filter(None, shape)) > max(len(payload), _MAX_AXIS_LENGTH):
            raise Malformed("its header describes larger arrays than it holds")
        arrays.append(np.frombuffer(payload[start:stop], _DTYPES[name]).astype(name).reshape(shape))
        start = stop
    if start != len(payload):
        raise Malformed("its header describes smaller arrays than it holds")
    return arrays
