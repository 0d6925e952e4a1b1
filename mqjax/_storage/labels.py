"""Labels as JSON. Text, integers, booleans and None stand as they are, and anything else as a list led by its kind."""

from __future__ import annotations

import datetime
import decimal
import zoneinfo
from collections.abc import Callable, Hashable
from typing import TypeAlias

import numpy as np

from mqjax._runtime.types import UserInput
from mqjax._storage.container import Malformed, Unsavable

Json: TypeAlias = UserInput

_MICROSECOND = datetime.timedelta(microseconds=1)


def encode_label(label: UserInput) -> Json:
    if type(label).__module__.partition(".")[0] == "pandas":
        return _encode_pandas(label)
    if isinstance(label, np.datetime64 | np.timedelta64):
        return ["numpy time", label.dtype.str[1:], int(label.astype(np.int64))]
    if isinstance(label, np.generic):
        return ["numpy", label.dtype.str[1:], encode_label(label.item())]
    if label is None or type(label) in (str, int, bool):
        return label
    if type(label) is float:
        return ["float", repr(label)]
    if isinstance(label, tuple):
        return ["tuple", *map(encode_label, label)]
    if type(label) is datetime.datetime:
        return ["datetime", label.replace(tzinfo=None).isoformat(), _encode_zone(label), label.fold]
    if type(label) in (datetime.date, datetime.time):
        return [type(label).__name__, label.isoformat()]
    if type(label) is datetime.timedelta:
        return ["timedelta", label // _MICROSECOND]
    if type(label) is bytes:
        return ["bytes", label.hex()]
    if type(label) is decimal.Decimal:
        return ["decimal", str(label)]
    raise _unsavable(label)


def _unsavable(label: object) -> Unsavable:
    return Unsavable(f"its label {label!r} is a {type(label).__name__}. Use text, numbers, dates or tuples of those")


def _encode_pandas(label: UserInput) -> Json:
    kind = type(label).__name__
    if kind in ("NAType", "NaTType"):
        return [kind]
    if kind == "Timestamp":
        return [kind, encode_label(label.asm8), _encode_zone(label)]
    if kind == "Timedelta":
        return [kind, encode_label(label.asm8)]
    if kind == "Period":
        return [kind, label.ordinal, label.freqstr]
    if kind == "Interval":
        return [kind, encode_label(label.left), encode_label(label.right), label.closed]
    raise _unsavable(label)


def _encode_zone(moment: datetime.datetime) -> str | float | None:
    """A zone's name if it has one, and else its offset in seconds."""
    offset = moment.utcoffset()
    name = getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)
    return name or (None if offset is None else offset.total_seconds())


def _zone(zone: str | float | None) -> datetime.tzinfo | None:
    if isinstance(zone, str):
        return zoneinfo.ZoneInfo(zone)
    return None if zone is None else datetime.timezone(datetime.timedelta(seconds=zone))


def _numpy_scalar(dtype: str, value: Json) -> Hashable:
    if dtype[:1] not in "biufUS":
        raise ValueError(dtype)
    return np.dtype(dtype).type(decode_label(value))


_DECODERS: dict[str, Callable[..., Hashable]] = {
    "float": float,
    "tuple": lambda *parts: tuple(map(decode_label, parts)),
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "datetime": lambda text, zone, fold: datetime.datetime.fromisoformat(text).replace(tzinfo=_zone(zone), fold=fold),
    "timedelta": lambda count: count * _MICROSECOND,
    "bytes": bytes.fromhex,
    "decimal": decimal.Decimal,
    "numpy": _numpy_scalar,
    "numpy time": lambda dtype, count: np.int64(count).view(dtype),
}


def _decode_pandas(kind: str, parts: list[Json]) -> Hashable:
    import pandas as pd

    def timestamp(moment: Json, zone: Json) -> pd.Timestamp:
        naive = pd.Timestamp(decode_label(moment))
        return naive if zone is None else naive.tz_localize(datetime.UTC).tz_convert(_zone(zone))

    decoders: dict[str, Callable[..., Hashable]] = {
        "NAType": lambda: pd.NA,
        "NaTType": lambda: pd.NaT,
        "Timestamp": timestamp,
        "Timedelta": lambda duration: pd.Timedelta(decode_label(duration)),
        "Period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
        "Interval": lambda left, right, closed: pd.Interval(decode_label(left), decode_label(right), closed),
    }
    return decoders[kind](*parts)


def decode_label(node: Json) -> Hashable:
    if node is None or type(node) in (str, int, bool):
        return node
    try:
        kind, *parts = node
        return _DECODERS[kind](*parts) if kind in _DECODERS else _decode_pandas(kind, parts)
    except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
        raise Malformed("a label can't be read") from error
