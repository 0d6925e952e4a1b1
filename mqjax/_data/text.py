"""Text that stands where it shouldn't, as a CSV file leaves it. Nothing is parsed: an error says what was found."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence

TO_NUMBERS = (
    "Convert it, as pd.to_numeric(column, errors='coerce') does, or read the file with the right sep=, decimal=, "
    "thousands=, na_values= or skiprows="
)
NO_COLUMNS = "is a table with rows but no columns. If it comes from a file, read that with the right sep= and decimal="

_PLAIN_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
# With any sign, currency, separators or percent sign. "65+" and "<18" are bands.
_NUMBER = re.compile(r"[^\w<>≤≥]*([A-Z]{3} \W?)?\d[\d.,'’\s]*([eE][-+]?\d+)?[^\w+]*")
_MONTH = r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_IN_DIGITS = r"\d+([-/.]) ?\d+\1 ?\d|\d{4}[-/ ]?[-/qw]\d\d?\b|\b\d\d?/\d{4}|\d:\d\d"
_DATE = re.compile(rf"{_IN_DIGITS}|{_MONTH}\W+\d|\d\W*{_MONTH}", re.I)
_LEADING_NUMBER = re.compile(r"\W*\d")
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

    if count(";" in text or "\t" in text for text in texts) and count(re.search(r"\d", text) for text in texts):
        found, remedy = f"several columns as one, such as {texts[0]!r}", "Read the file with the right sep="
    elif count(dates := [text for text in texts if _DATE.search(text)]):
        found, remedy = f"dates as text, such as {dates[0]!r}", "Convert it with pd.to_datetime(column, format=...)"
    elif count(map(_NUMBER.fullmatch, texts)) or count(map(_LEADING_NUMBER.match, texts)) > _MOST_BANDS:
        found, remedy = f"numbers as text, such as {first_not_plain(texts)!r}", TO_NUMBERS
    else:
        return
    raise TypeError(f"{name} holds {found}. {remedy}. If they are categories, {otherwise}.")


def refuse_misspelt(levels: Iterable[object], name: str, otherwise: str, known: Iterable[object] = ()) -> None:
    """Refuse a spreadsheet's error, or a level that differs from another, or a known one, only in case or spaces."""
    seen = {_folded(level): level for level in known if isinstance(level, str)}
    for level in (level for level in levels if isinstance(level, str)):
        if _ERROR_CELL.fullmatch(level):
            raise ValueError(f"{name} holds a spreadsheet's error, {level!r}. Mend it, or read it with na_values=.")
        if (other := seen.setdefault(_folded(level), level)) != level:
            raise ValueError(
                f"{name} has {level!r} beside {other!r}, which differ only in case, spaces or such. Spell them alike, as "
                f"column.str.strip().str.lower() does. If they do differ, {otherwise}."
            )


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")
