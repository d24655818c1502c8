"""The usual names of columns of times."""

import re

from ..labels import simplify

TIME_NAMES = {"time", "t", "date", "datetime", "date time", "timestamp", "year", "month", "day"}
"""Any of these may be the time on its own."""

PARTS = {
    "year": {"year", "yyyy", "yr", "yy"},
    "quarter": {"quarter", "qtr"},
    "month": {"month", "mm", "mo", "mon"},
    "day": {"day", "dd", "dy", "day of month"},
    "day_of_year": {"doy", "day of year", "dayofyear", "yday", "jday", "julian day"},
    "hour": {"hour", "hh", "hr", "hhmm"},
    "minute": {"minute", "mm", "mn", "min", "mi"},
    "second": {"second", "ss", "sec"},
}


def plain_name(name: str) -> str:
    """Strip a name of its case, a comment's mark, and a unit or a zone at its end."""
    bare = simplify(re.split(r"[(\[]", name)[0]).lstrip("#% ")
    return re.sub(r" (utc|gmt|local|lst)$", "", bare)


def is_time_name(name: str) -> bool:
    return plain_name(name) in TIME_NAMES | PARTS["year"] or promises_dates(name)


def promises_dates(name: str) -> bool:
    return re.search(r"\b(date|datum|datetime|timestamp|yyyymm\w*)\b", simplify(name)) is not None
