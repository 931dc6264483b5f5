"""Datetimes in the spellings that Qdrant reads, as microseconds since 1970."""

import re
from datetime import date

# Qdrant tries several of chrono's formats, and this is their union. No quantifier gives back, so a
# long string fails in linear time. A zone needs the seconds.
_DATETIME = re.compile(
    r"""\s*+ ([+-]\d{1,6}+|\d{1,4}+) - (\d\d?+) - (\d\d?+)
    (?: (?:T|\s++) (\d\d?+) : (\d\d?+)
        (?: : (\d\d?+) (?:\.(\d++))?
            (?: \s*+ (?: Z | UTC | ([-+\u2212]) ([01]\d|2[0-3]) (?::?([0-5]\d))? ) \s*+ )?
        )?
    )?""",
    re.ASCII | re.IGNORECASE | re.VERBOSE,
)
_LAST_YEAR = 262_142  # As in chrono. Its microseconds fit in 64 bits.
_DAYS_IN_400_YEARS = 146_097
_EPOCH = date(1970, 1, 1).toordinal()


def microseconds(text: str) -> int | None:
    """Return the time that `text` spells, rounded down, or None. Without a zone it is in UTC."""
    if not (found := _DATETIME.fullmatch(text)):
        return None
    *numbers, fraction, sign, zone_hours, zone_minutes = found.groups("0")
    year, month, day, hour, minute, second = map(int, numbers)
    if abs(year) > _LAST_YEAR or hour > 23 or minute > 59 or second > 60:
        return None
    cycles, year = divmod(year - 1, 400)  # The calendar repeats, and `date` ends at the year 9999.
    try:
        days = date(year + 1, month, day).toordinal() + cycles * _DAYS_IN_400_YEARS - _EPOCH
    except ValueError:
        return None
    zone = (60 * int(zone_hours) + int(zone_minutes)) * (1 if sign == "+" else -1)
    seconds = ((days * 24 + hour) * 60 + minute - zone) * 60 + second
    return seconds * 10**6 + int(fraction[:6].ljust(6, "0"))
