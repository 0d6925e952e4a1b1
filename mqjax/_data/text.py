"""Text that stands where it shouldn't, as a CSV file leaves it. Nothing is parsed: an error says what was found."""

from __future__ import annotations

import calendar
import re
import unicodedata
from collections.abc import Iterable, Sequence

TO_NUMBERS = (
    "Convert it, as pd.to_numeric(column, errors='coerce') does, or read the file with the right sep=, decimal=, "
    "thousands=, na_values= or skiprows="
)
NO_COLUMNS = "is a table with rows but no columns. If it comes from a file, read that with the right sep= and decimal="

_PLAIN_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_DIGITS = r"\d([\d.,'’]|\s(?=\d{3}))*"  # with any separators
_NUMBER = re.compile(rf"([A-Za-z]{{1,3}}[$£¥])?[^\w<>≤≥#]*{_DIGITS}([eE][-+]?\d+)?[^\w+]*")  # as in "US$1,200" or "5%"
_BAND = re.compile(r"[<>≤≥]=? ?\d+|\d+ ?\+|\d+ ?[-–] ?\d+")
_MONTH = "|".join(name.lower() for name in (*calendar.month_name[1:], *calendar.month_abbr[1:], "sept"))
_IN_DIGITS = r"\b\d{1,4}([-/.]) ?\d\d?\1 ?\d{2,4}|\b\d{4}[-/ ]?[-/qw]\d\d?\b|\b\d\d?/\d{4}|\d:\d\d"
_DATE = re.compile(rf"{_IN_DIGITS}|\b({_MONTH})\W+\d|\d(st|nd|rd|th)?\W*({_MONTH})(?![a-z])", re.I)
_MEASURE = re.compile(r"\W*\d|\D{1,5}\d+[.,]\d")  # starts with a number, or has decimals after a short word
_ERROR_CELL = re.compile(r"#[A-Z/0]+[!?]|#{3,}|Err:\d+")  # such as #DIV/0!
_MOST_BANDS = 30  # categories such as "18-24" or "36 months" are few. More of them are measurements with a unit


def first_not_plain(items: Iterable[object]) -> object:
    """The text that kept a column from being read as numbers, or else the first."""
    texts = [item for item in items if isinstance(item, str | bytes)]
    return next((text for text in texts if not _PLAIN_NUMBER.fullmatch(str(text))), texts[0])


def refuse_quantities(levels: Sequence[object], name: str, otherwise: str) -> None:
    """Refuse the distinct values of a column of text if at least half of them are numbers, dates or whole lines."""
    texts = list(map(str, levels))

    def count(matches: Iterable[object]) -> int:
        found = sum(map(bool, matches))
        return found if 2 * found >= len(texts) else 0

    others = [text for text in texts if not text.isdigit()]
    are_bands = all(map(_BAND.fullmatch, others)) and len(texts) <= _MOST_BANDS  # such as 1, 2, 3 and perhaps 4+
    if count(";" in text or "\t" in text for text in texts) and count(re.search(r"\d", text) for text in texts):
        found, remedy = f"several columns as one, such as {texts[0]!r}", "Read the file with the right sep="
    elif count(dates := [text for text in texts if _DATE.search(text)]):
        found, remedy = f"dates as text, such as {dates[0]!r}", "Convert it with pd.to_datetime(column, format=...)"
    elif (count(map(_NUMBER.fullmatch, texts)) and not are_bands) or count(map(_MEASURE.match, texts)) > _MOST_BANDS:
        found, remedy = f"numbers as text, such as {first_not_plain(texts)!r}", TO_NUMBERS
    else:
        return
    raise TypeError(f"{name} holds {found}. {remedy}. If they are categories, {otherwise}.")


def refuse_misspelt(levels: Iterable[object], name: str, otherwise: str, known: Iterable[object] = ()) -> None:
    """Refuse a spreadsheet's error, or a level that differs from another, or a known one, only in case or spaces."""
    seen = {_folded(str(level)): level for level in known if level is not None}
    for level in (level for level in levels if level is not None):
        if _ERROR_CELL.fullmatch(str(level)):
            raise ValueError(f"{name} holds a spreadsheet's error, {level!r}. Mend it, or read it with na_values=.")
        if (other := seen.setdefault(_folded(str(level)), level)) != level:
            raise ValueError(
                f"{name} has {level!r} beside {other!r}, which seem to be one. Give them one spelling, as "
                f"column.replace({level!r}, {other!r}) does. If they do differ, {otherwise}."
            )


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")
