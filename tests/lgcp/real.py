"""The reference event tables, as arguments."""

import pandas as pd
import shapely


def pattern(folder, name):
    """Locations, the window, and the times if the table has them."""
    table = pd.read_csv(folder / f"{name}.csv")
    window = shapely.from_geojson((folder / f"{name}_window.geojson").read_text())
    xy = table[["x", "y"] if "x" in table else ["longitude", "latitude"]]
    return xy, window, table.get("date", table.get("day"))
