"""What people call their columns, and how a heading is matched to a meaning."""

import re
import unicodedata

from epgraph.times import ABBREVIATIONS, SECONDS_IN

LONGITUDE = ("longitude", "lon", "long", "lng", "decimallongitude")
LATITUDE = ("latitude", "lat", "decimallatitude")
COORDINATE_PAIRS = (
    (("x", "xcoord", "xcoordinate", "coordsx1"), ("y", "ycoord", "ycoordinate", "coordsx2")),
    (("easting", "eastings", "east", "utme"), ("northing", "northings", "north", "utmn")),
    (LONGITUDE, LATITUDE),
)
GEOMETRY = ("geometry", "wkt", "geom", "thegeom", "wktgeom")
TIME = (
    *("datetime", "timestamp", "date", "eventdate", "time", "t"),
    *(unit + plural for unit in SECONDS_IN for plural in ("", "s")),
)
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
    units = (ABBREVIATIONS.get(word, word.removesuffix("s")) for word in reversed(words(heading)))
    return next((SECONDS_IN[unit] for unit in units if unit in SECONDS_IN), None)
