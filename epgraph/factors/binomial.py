"""Successes out of trials, with a logit, probit or identity link."""

from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from epgraph.arrays import LOG_2PI, Array, Values, as_float, namespace
from epgraph.errors import ModelError
from epgraph.factors.counts import LogConcave
from epgraph.factors.forms import Conjugate, Energy
from epgraph.factors.likelihood import Landmarks, Moments
from epgraph.graph import Factor, Unknown, View
from epgraph.graph.choice import Choice, as_label
from epgraph.numerics.log_concave import logistic_logs
from epgraph.numerics.probit import label_moments, probit_moments, widest_var

_LINKS = ("logit", "probit", "identity")


class Binomial(LogConcave):
    """`y` successes in `trials`, each with probability link⁻¹(view).

    `link` is "logit", "probit", or "identity" on a variable of domain "unit".
    """

    y: Array
    trials: Array

    def __init__(self, view: View, y: Any, trials: Any, link: str = "logit") -> None:
        super().__init__(view, y=y, trials=trials)
        if link not in _LINKS:
            raise ModelError(f"{self.label}: link must be one of {_LINKS}, not {link!r}")
        domain = "unit" if link == "identity" else "real"
        for variable in view.variables if isinstance(view, View) else ():
            if variable.is_discrete or variable.lies_in("unit") != (link == "identity"):
                raise ModelError(
                    f"{self.label}: link={link!r} needs variables of domain {domain!r}"
                )
        self.link, self._link = link, "probit" if link == "probit" else "softplus"
        trials = self.trials
        self._require("trials", (trials >= 0) & (trials == np.round(trials)), "be a whole number")
        within = (self.y >= 0) & (self.y <= trials) & (self.y == np.round(self.y))
        support = "0 or 1" if (trials == 1).all() else "a whole number from 0 to trials"
        self._require("y", within, f"be {support}")

    def observed(self) -> Array:
        return super().observed() & (self.trials > 0)

    def _coefficients(self) -> tuple[Any, Any, Any, Any]:
        y, n = self.y, self.trials
        xp, special = namespace(y, n)
        if xp is np and np.all(n == 1):  # gammaln would cost more than the moments
            return np.zeros(np.shape(y)), y, n, 0.0
        constant = special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)
        return constant, y, n, 0.0

    def log_density(self, x: Values) -> Values:
        xp, special = namespace(x, self.y)
        constant, failures = self._coefficients()[0], self.trials - self.y
        if self.link == "identity":
            return constant + special.xlogy(self.y, x) + special.xlog1py(failures, -x)
        if self.link == "probit":
            return constant + self.y * special.log_ndtr(x) + failures * special.log_ndtr(-x)
        if xp is np:  # several times faster, but its corners would spoil JAX's curvature at 0
            return constant + logistic_logs(x, self.y, self.trials)
        return constant - self.y * xp.logaddexp(0.0, -x) - failures * xp.logaddexp(0.0, x)

    def _moments(self, mean: Array, var: Array, power: float) -> Moments:
        if self.link == "identity":
            return self.quadrature(mean, var, power)
        if self.link == "probit" and power == 1 and (self.trials == 1).all():
            return label_moments(np.atleast_1d(mean), var, 2 * self.y - 1)
        return super()._moments(mean, var, power)

    def _widest_var(self, power: float) -> Array | float:
        probit = self.link == "probit"
        return widest_var(power * self.trials) if probit else super()._widest_var(power)

    def _by_rule(self, mean: Array, var: Array, power: float) -> Moments:
        if self.link == "logit":
            return super()._by_rule(mean, var, power)
        constant, y, n, _ = self._coefficients()
        log_z, centre, spread = probit_moments(mean, var, power * y, power * (n - y))
        return log_z + power * constant, centre, spread

    def draw_observations(self, x: Array, rng: np.random.Generator) -> Array:
        chance = {"logit": expit, "probit": ndtr, "identity": np.asarray}[self.link](x)
        return rng.binomial(self.trials.astype(int), chance)

    def as_conjugate(self) -> Conjugate | None:
        if self.link != "identity":
            return None
        return Conjugate(self.view, self.y + 1, self.trials - self.y + 1, self._coefficients()[0])

    def as_energy(self) -> Energy | None:
        if self.link == "identity":
            return None
        probit, failures = self.link == "probit", self.trials - self.y
        return Energy("probit" if probit else "logistic", self.view, self.y, failures)

    def rough_site(self) -> tuple[Array, Array]:
        """The first step of iteratively reweighted least squares."""
        rate = (self.y + 0.5) / (self.trials + 1)
        centre, slope = logit(rate), rate * (1 - rate)
        if self.link == "probit":
            centre = ndtri(rate)
            slope = np.exp(-0.5 * (centre**2 + LOG_2PI))
        working = centre + (self.y / self.trials - rate) / slope
        return working, self.trials * slope**2 / (rate * (1 - rate))

    def landmarks(self) -> Landmarks:
        rate = (self.y + 0.5) / (self.trials + 1)
        centre = {"logit": logit, "probit": ndtri, "identity": np.asarray}[self.link](rate)
        return [(centre, self.trials**-0.5)]


class Bernoulli(Binomial):
    """Labels `y`, 0 or 1, that are 1 with probability link⁻¹(view).

    `y` may be a variable with two states, if the link is "logit" or "identity".
    """

    @classmethod
    def _made(cls, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Factor:
        given = dict(zip(("view", "y", "link"), args, strict=False)) | kwargs
        if cls is not Bernoulli or "view" not in given or as_label(given.get("y")) is None:
            return super()._made(args, kwargs)
        from epgraph.factors.categorical import Categorical

        x, link = given["view"], given.get("link", "logit")
        x = x if isinstance(x, Unknown) else as_float(x, "Bernoulli: the first argument")
        if link not in ("identity", "logit"):
            raise ModelError(
                f"Bernoulli: y is a variable, so link must be 'logit' or 'identity', not {link!r}"
            )
        choice = x if isinstance(x, Choice) else None  # it must stay one, to make a table
        own: Any = choice.table if choice is not None else x
        both: Any = np.stack([1 - own, own] if link == "identity" else [-own / 2, own / 2], axis=-1)
        both = Choice(both, choice.base, choice.steps) if choice is not None else both
        return Categorical(given["y"], **{"p" if link == "identity" else "logits": both})

    def __init__(self, view: View, y: Any, link: str = "logit") -> None:
        super().__init__(view, y, 1.0, link)
