"""A point pattern's data and space, as the plain values that a file can hold."""

from typing import Any

import shapely

from epgraph.errors import ModelError
from epgraph.lgcp.geometry.grid import Grid
from epgraph.lgcp.geometry.mesh import DualCells, Mesh
from epgraph.lgcp.geometry.space import Space
from epgraph.lgcp.geometry.window import Window
from epgraph.lgcp.models.events import Binned, EventTally
from epgraph.lgcp.models.steps import Steps


def record_of_space(space: Space) -> dict[str, Any]:
    crs = space.window.crs
    crs = crs if crs is None or isinstance(crs, str | int) else crs.to_wkt()
    record = {"window": shapely.to_wkb(space.window.geometry, hex=True), "crs": crs}
    if isinstance(space, Grid):
        return record | {"origin": space._origin, "width": space._width, "shape": space.shape}
    if isinstance(space, DualCells):
        return record | {"nodes": space.planar, "triangles": space.triangles}
    raise ModelError(f"a fit on a {type(space).__name__} cannot be saved: save its posterior")


def space_from(record: dict[str, Any]) -> Space:
    window = Window(shapely.from_wkb(record["window"]), record["crs"])
    if "triangles" in record:
        mesh = Mesh.__new__(Mesh)
        mesh._assemble(window, record["nodes"], record["triangles"])
        return mesh.cells()
    grid = Grid.__new__(Grid)
    grid._assemble(window, record["origin"], record["width"], record["shape"])
    return grid


def record_of_events(binned: Binned) -> dict[str, Any]:
    steps = None if binned.steps is None else vars(binned.steps)
    return {"space": record_of_space(binned.space), "events": vars(binned.events), "steps": steps}


def events_from(record: dict[str, Any]) -> Binned:
    steps = None if record["steps"] is None else Steps(**record["steps"])
    return Binned(space_from(record["space"]), EventTally(**record["events"]), steps)
