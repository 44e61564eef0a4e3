"""The parameters' log posterior, up to a constant, in unconstrained coordinates."""

from collections.abc import Callable, Mapping

import numpy as np

from epgraph.arrays import Array
from epgraph.solvers.integration.fits import Fits
from epgraph.structure.coordinates import Coordinates

_LARGE = 20_000  # numbers and sites, from which each fit is worth saving


class Target:
    """The `log_prior` of values by name, and the evidence from `fits` if any variables are left.

    `fault` explains a prior that is not finite. One that `may_be_rugged` is searched harder.
    A prior `is_quick` if tens of thousands of points are no burden.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        log_prior: Callable[[Mapping[str, Array]], Array],
        fault: Callable[[Mapping[str, Array]], Exception],
        fits: Fits | None,
        may_be_rugged: bool = False,
        is_quick: bool = False,
    ) -> None:
        self.coordinates, self.fits, self.size = coordinates, fits, coordinates.size
        self._log_prior, self._fault = log_prior, fault
        self._errors: dict[bytes, Exception] = {}
        self._ahead: dict[bytes, float] = {}
        self.failures, self.may_be_rugged = 0, may_be_rugged
        self.is_quick = is_quick and fits is None

    @property
    def is_cheap(self) -> bool:
        return self.fits is None

    @property
    def is_costly(self) -> bool:
        return self.fits is not None and self.fits.size > _LARGE

    @property
    def has_spare_room(self) -> bool:
        """Whether a call costs much more than one more point in it, if that is near the others."""
        return self.fits is None or self.fits.together is not None

    @property
    def is_closed_form(self) -> bool:
        """Whether that holds wherever the point is."""
        return self.fits is None or bool(self.fits.together and self.fits.together.is_exact)

    def measure_by(self, axes: Array) -> None:
        """Take the columns of `axes` as one sd each, in looking for a fit's neighbours."""
        if self.fits:
            self.fits.whiten = np.linalg.pinv(axes)

    def look_ahead(self, positions: Array) -> None:
        """Evaluate in one call what the next few are likely to ask for."""
        logs = self(positions, insist=False)
        known = zip(positions, logs, strict=True)
        self._ahead = {position.tobytes(): log for position, log in known if not np.isnan(log)}

    def __call__(self, positions: Array, insist: bool = True) -> Array:
        """−inf where the density is zero, and NaN where it could not be found.

        `insist` is that of `Fits.at`.
        """
        if self._ahead and all(position.tobytes() in self._ahead for position in positions):
            return np.array([self._ahead[position.tobytes()] for position in positions])
        values, logs = self.coordinates.values(positions)
        with np.errstate(invalid="ignore"):
            logs = logs + self._log_prior(values)
        if self.fits and len(possible := np.flatnonzero(np.isfinite(logs))):
            for k, found in zip(
                possible, self.fits.at(positions[possible], logs[possible], insist), strict=True
            ):
                if isinstance(found, Exception):
                    self._errors[positions[k].tobytes()] = found
                logs[k] += np.nan if isinstance(found, Exception) else found
        logs[logs == np.inf] = np.nan
        self.failures += int(np.isnan(logs).sum())
        return logs

    def error_at(self, position: Array) -> Exception:
        """Why the density was not finite here."""
        return self._errors.get(position.tobytes()) or self._fault(
            self.coordinates.values(position)[0]
        )
