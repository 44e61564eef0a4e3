"""What people call their columns, and how a heading is matched to a meaning."""

import re
import unicodedata

LONGITUDE = ("longitude", "lon", "long", "lng", "decimallongitude")
LATITUDE = ("latitude", "lat", "decimallatitude")
COORDINATE_PAIRS = (
    (("x", "xcoord", "xcoordinate", "coordsx1"), ("y", "ycoord", "ycoordinate", "coordsx2")),
    (("easting", "eastings", "east", "utme"), ("northing", "northings", "north", "utmn")),
    (LONGITUDE, LATITUDE),
)
GEOMETRY = ("geometry", "wkt", "geom", "thegeom", "wktgeom")
SECONDS_IN = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
SECONDS_IN["year"] = 31_557_600
TIME = (
    *("datetime", "timestamp", "date", "eventdate", "time", "t"),
    *(unit + plural for unit in ("day", "week", "year", "hour", "minute", "second")
      for plural in ("", "s")),
)  # fmt: skip
_ABBREVIATED_UNITS = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "d": "day"}
FAMILIAR = frozenset(TIME + GEOMETRY).union(*(x + y for x, y in COORDINATE_PAIRS))


def words(heading: str) -> list[str]:
    """The heading's words in lower case: 'GPS_startDate' has gps, start and date."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", heading))
    return re.findall(r"[^\W_]+", spaced.casefold())


def key(heading: str) -> str:
    """The heading without letter case, spacing, punctuation or a unit in brackets."""
    return "".join(words(re.sub(r"(?<=.)[(\[][^()\[\]]*[)\]]\s*$", "", heading)))


def seconds_per_unit(heading: str) -> float | None:
    """The unit of time that a heading such as 'day' or 'time (h)' states."""
    for word in reversed(words(heading)):
        unit = _ABBREVIATED_UNITS.get(word, word.removesuffix("s"))
        if unit in SECONDS_IN:
            return SECONDS_IN[unit]
    return None
