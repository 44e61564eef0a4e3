"""Posteriors in NetCDF files. docs/file-format.md is the specification.

The root group holds the summaries that any NetCDF tool can show. The group `epgraph` holds the
whole result: a JSON document, and the arrays that it refers to. Reading runs no code from the file.
"""

from __future__ import annotations

import dataclasses
import datetime
import json
import os
import re
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.errors import (
    AccuracyWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    ModelError,
    Notice,
)
from epgraph.graph import FactorGraph, SparseVariable, Variable
from epgraph.limits import require_memory
from epgraph.posterior.atomic import replacing
from epgraph.posterior.belief import Belief
from epgraph.posterior.diagnostics import Diagnostics
from epgraph.posterior.posterior import Posterior

FORMAT_VERSION = 2
_VERSION_ATTRIBUTE = "epgraph_format_version"
_GROUP = "epgraph"
_CATEGORIES = {kind.__name__: kind for kind in (AccuracyWarning, ConvergenceWarning, DataWarning)}


def write(
    posterior: Posterior, path: str | os.PathLike[str], fit: dict[str, Any] | None = None
) -> None:
    """`fit` is the record of the learning that the posterior came from, if any."""
    import xarray as xr

    graph = posterior.graph
    arrays: dict[str, Array] = {}
    contents = {
        "variables": [_declaration(variable) for variable in graph.variables.values()],
        "processes": {name: process.declaration() for name, process in graph.processes.items()},
        "belief": posterior.belief,
        "log_evidence": posterior.log_evidence,
        "converged": posterior.converged,
        "diagnostics": dataclasses.asdict(posterior.diagnostics),
        "state": posterior.state,
        "warnings": [(str(said), said.category.__name__) for said in posterior.warnings],
        "fit": fit,
    }
    document = json.dumps(_encoded(contents, arrays)).encode()
    arrays["document"] = np.frombuffer(document, np.uint8)
    summary = posterior.to_xarray()
    summary = summary.rename(_netcdf_names({*summary.variables, *summary.dims}))
    summary.attrs[_VERSION_ATTRIBUTE] = FORMAT_VERSION
    whole = xr.Dataset({name: (f"{name}_size", values) for name, values in arrays.items()})
    tree = xr.DataTree.from_dict({"/": summary, _GROUP: whole})
    checked = {f"/{_GROUP}": {name: {"fletcher32": True} for name in arrays}}
    # Built in memory: HDF5 does not survive a write that fails halfway.
    with _without_a_cluster():
        image = tree.to_netcdf(engine="h5netcdf", encoding=checked)
    with replacing(path) as temporary:
        temporary.write_bytes(image)


def _without_a_cluster() -> AbstractContextManager[Any]:
    """Under an open Dask client, xarray asks the cluster for a lock on the buffer, and fails."""
    dask = sys.modules.get("dask")
    return dask.config.set(scheduler="synchronous") if dask else nullcontext()


def _netcdf_names(names: set[Any]) -> dict[str, str]:
    renamed: dict[str, str] = {}
    for name in sorted(names):
        safe = re.sub(r"[/\x00-\x1f]|^\W", "_", name)
        while safe != name and (safe in names or safe in renamed.values()):
            safe += "_"
        if safe != name:
            renamed[name] = safe
    return renamed


def _declaration(variable: Variable) -> dict[str, Any]:
    return {
        "name": variable.name,
        "shape": variable.shape,
        "domain": variable.domain,
        "labels": None if variable.labels is None else tuple(map(_label, variable.labels)),
        "pattern": variable.pattern if isinstance(variable, SparseVariable) else None,
        "dims": tuple(variable.dims),
        "coords": variable.coords,
    }


def _label(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_label, label))
    return label if isinstance(label, str | int | float | np.generic) else str(label)


def _encoded(value: Any, arrays: dict[str, Array]) -> Any:
    """`value` as JSON, in which each object has one key that says what it stands for."""
    if isinstance(value, datetime.date):
        value = np.datetime64(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return {"scalar": _encoded(np.asarray(value), arrays)}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [_encoded(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encoded(list(value), arrays)}
    if isinstance(value, dict):
        return {"dict": _encoded([list(pair) for pair in value.items()], arrays)}
    if isinstance(value, Belief):
        return {"belief": [value.kind, _encoded(value.to_arrays(), arrays)]}
    if sp.issparse(value):
        csr = sp.csr_array(value)
        return {"sparse": _encoded([csr.data, csr.indices, csr.indptr, csr.shape], arrays)}
    array = np.asarray(value)
    if array.dtype.kind == "U" or all(isinstance(item, str) for item in array.flat):
        if array.size:
            return {"strings": [array.reshape(-1).tolist(), array.shape]}
        return {"array": [None, array.dtype.str, array.shape]}
    if array.dtype.kind not in "biufmM":
        raise ModelError(f"a result that holds a {type(value).__name__} cannot be saved")
    name = f"array{len(arrays)}"
    stored = {"b": np.uint8, "m": np.int64, "M": np.int64}.get(array.dtype.kind, array.dtype)
    arrays[name] = array.reshape(-1).astype(stored, copy=False)
    return {"array": [name, array.dtype.str, array.shape]}


def read(
    path: str | os.PathLike[str], find_kind: Callable[[str], type[Belief]]
) -> tuple[Posterior, Any]:
    """The posterior, and the record of its fit or None."""
    import h5py

    if not os.path.isfile(path):
        raise FileNotFoundError(f"there is no file {os.fspath(path)}")
    try:
        with h5py.File(path, "r") as file:
            _check_version(file.attrs.get(_VERSION_ATTRIBUTE), path)
            return _Reader(file, find_kind).posterior()
    except (DataError, ModelError):
        raise
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise DataError(
            f"{os.fspath(path)} is truncated, damaged, or not a saved posterior ({error})"
        ) from error


def _check_version(version: Any, path: str | os.PathLike[str]) -> None:
    if version is None:
        raise DataError(f"{os.fspath(path)} was not written by Posterior.save")
    if np.ravel(version)[0] > FORMAT_VERSION:
        raise DataError(
            f"{os.fspath(path)} has format version {np.ravel(version)[0]}, and this epgraph reads "
            f"up to version {FORMAT_VERSION}: install a newer epgraph"
        )


class _Reader:
    def __init__(self, file: Any, find_kind: Callable[[str], type[Belief]]) -> None:
        self._group = self._member(file, _GROUP)
        self._find_kind = find_kind
        self._graph = FactorGraph()
        self._bytes = 0

    @staticmethod
    def _member(group: Any, name: str) -> Any:
        import h5py

        if "/" in name or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"'{name}' is missing, or lies outside the file")
        return group[name]

    def _array(self, name: str) -> Array:
        stored = self._member(self._group, name)
        if stored.external or stored.is_virtual or stored.dtype.kind not in "iuf":
            raise ValueError(f"'{name}' is not a plain array of numbers")
        self._bytes += stored.nbytes
        require_memory(self._bytes, "this saved posterior", "open it on a larger machine")
        return stored[...]

    def posterior(self) -> tuple[Posterior, Any]:
        contents = dict(json.loads(self._array("document").tobytes())["dict"])
        for declared in self._decoded(contents.pop("variables")):
            self._declare(**declared)
        for name, declared in self._decoded(contents.pop("processes")).items():
            labels = declared.pop("labels", None)
            self._graph.process(name, **declared).labels = labels
        fields = {key: self._decoded(value) for key, value in contents.items()}
        fields["diagnostics"] = Diagnostics(**fields["diagnostics"])
        said, fit = fields.pop("warnings", []), fields.pop("fit", None)
        posterior = Posterior(self._graph, **fields)
        posterior.warnings = [
            Notice.of(text, _CATEGORIES.get(kind, UserWarning)) for text, kind in said
        ]
        posterior.by_name = True
        return posterior, fit

    def _declare(
        self, name: str, shape: Any, domain: Any, labels: Any, pattern: Any, dims: Any, coords: Any
    ) -> None:
        variable = (
            self._graph.variable(name, shape, domain, labels=labels)
            if pattern is None
            else self._graph.sparse_variable(name, pattern)
        )
        variable.dims, variable.coords = dims, coords

    def _decoded(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._decoded(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((form, content),) = value.items()
        parts = self._decoded(content)
        match form:
            case "tuple":
                return tuple(parts)
            case "dict":
                return dict(parts)
            case "scalar":
                return parts[()]
            case "belief":
                return self._find_kind(parts[0]).from_arrays(parts[1], self._graph)
            case "sparse":
                matrix = sp.csr_array(tuple(parts[:3]), shape=parts[3])
                matrix.check_format(full_check=True)
                return matrix
            case "strings":
                return np.array(parts[0], dtype=str).reshape(parts[1])
            case "array":
                name, dtype, shape = parts
                flat = np.empty(0) if name is None else self._array(name)
                return flat.astype(dtype, copy=False).reshape(shape)
        raise ValueError(f"'{form}' is no part of the format")
