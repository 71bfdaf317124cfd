"""Tables from a known truth. This uses SciPy's beta distribution, and nothing of the package."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import betainc, betaincinv, expit, logit, ndtr, ndtri

FAMILIES = ("plain", "inflated", "counts")
INTERCEPT, SHAPES, ZERO, ONE = -1.0, (8.0, 12.0), -2.0, -3.0
N_FRESH = 20  # further rows in the groups of the fit, and as many in new groups
N_POPULATION = 2000  # rows that stand for all the rows that could be drawn


@dataclass(frozen=True)
class Structure:
    """A truth, the model that is fitted to it, and the outputs that are judged.

    The tables have the same columns. `x` is normal, and has the `slopes`. `u` is uniform, and `arm`
    has three levels. `z` (0 or 1), `v`, `w1` to `w4` and the eight levels of `site` have no effect.
    The groups `g` each have one value of `z`. `h` has 5 levels that cut across them. With
    `n_times`, `t` is each row's time, and the new rows follow the last. `a` and `b` are places.
    """

    name: str
    model: dict  # parameters of the estimator
    outputs: tuple = ()  # those to judge beyond the usual ones
    rows: int = 200
    slopes: dict = field(default_factory=dict)  # by part; mu's is 0.4 and zero's 0.5 unless given
    curve: Callable | None = None  # adds to mu's log-odds
    bands: dict = field(default_factory=dict)  # the truths of some terms, before they are centred
    n_groups: int = 40
    growth: float = 1.0  # the ratio of the largest group's size to the smallest's
    uptake: Callable | None = None  # the log-odds that z is 1, if it does not go by group
    sds: dict = field(default_factory=dict)  # of random intercepts, by (part, column, ...)
    slope_sd: float = 0.0  # of the slope of x in mu, between the groups g
    correlation: float = 0.0  # of that slope with their intercept
    trials: tuple = (20, 500)  # the least and the most, for counts
    intercept: float = INTERCEPT
    shapes: tuple = SHAPES
    zero: float = ZERO  # the intercept of the lower bound
    noise: Callable | None = None  # from the rows and a level to log-odds, in place of GB3's
    sampling: str = "rows"  # or "frequency", "survey", "weights" or "clusters"
    serial: float = 0.0  # the correlation of the errors at neighbouring times
    n_times: int = 0  # in each series; each group is one if it has effects, or the table is
    nulls: tuple = ("mu:z",)  # true hypotheses for wald_test
    tau: float = 0.5
    families: tuple = FAMILIES
    excused: tuple = ()  # the codes of notes that say why the method that it names fails here
    only: tuple = ()  # the outputs to judge, in place of the usual ones, where a fit is slow

    def __post_init__(self):
        if self.excused and "method" not in self.model:
            raise ValueError(f"No warning excuses {self.name!r}, which leaves the method to us.")

    @property
    def shrunken(self):
        """The ends of the names of quantities that are 0, and that a ridge shrinks towards that.

        Their errors are small by luck, so the width of their intervals is not judged.
        """
        is_constant = "precision_features" not in self.model and not self.slope("precision")
        return ("z",) * ("auto" in self.model.values()) + ("taus",) * is_constant

    def slope(self, part):
        return ({"mu": 0.4, "precision": 0.0, "zero": 0.5} | self.slopes)[part]


@dataclass(frozen=True)
class Truth:
    """The distribution of each row. A table holds its rows' group effects in hidden columns."""

    structure: Structure
    family: str

    def _predictor(self, X, part):
        slope = self.structure.slope(part) + X["_slope"] * (part == "mu")
        return (slope * X["x"] + X[f"_{part}"]).to_numpy()

    def quantile(self, X, level):
        """Return each row's quantile of y or, for counts, of its true rate."""
        structure, level = self.structure, np.broadcast_to(level, len(X))
        if self.family == "inflated":
            zero, one = np.exp(structure.zero + self._predictor(X, "zero")), np.exp(ONE)
            level = np.clip(level * (1 + zero + one) - zero, 0, 1)
        m = structure.intercept + self._predictor(X, "mu")
        m = m if structure.curve is None else m + np.asarray(structure.curve(X))
        if structure.noise is not None:
            inside = expit(m + structure.noise(X, level) - structure.noise(X, structure.tau))
            return np.where((level > 0) & (level < 1), inside, level)
        a, b = np.outer(structure.shapes, np.exp(self._predictor(X, "precision")))
        return expit(m + logit(betaincinv(a, b, level)) - logit(betaincinv(a, b, structure.tau)))

    def _columns(self, rng):
        structure, n = self.structure, self.structure.rows + 2 * N_FRESH
        old = np.arange(structure.rows) * structure.n_groups // structure.rows
        if structure.growth > 1:
            ends = np.cumsum(np.geomspace(1, structure.growth, structure.n_groups))
            old = np.searchsorted(
                ends / ends[-1], (np.arange(structure.rows) + 0.5) / structure.rows
            )
        g = np.r_[old, rng.choice(old, N_FRESH), structure.n_groups + np.arange(N_FRESH)]
        role = np.repeat(["fit", "seen", "new"], [structure.rows, N_FRESH, N_FRESH])
        X = pd.DataFrame(rng.normal(size=(n, 5)), columns=["x", "w1", "w2", "w3", "w4"])
        X = X.assign(u=rng.uniform(size=n), v=rng.uniform(size=n), arm=rng.choice(list("abc"), n))
        X = X.assign(g=g, z=g % 2, h=np.arange(n) % 5, _role=role)
        X["site"] = np.char.mod("s%d", np.arange(n) % 8)
        if structure.n_times:
            X["t"] = self._times(g, rng)
        if "(a, b" in structure.model.get("mu_features", ""):  # a group's rows lie close together
            X[["a", "b"]] = rng.uniform(size=(g.max() + 1, 2))[g] + rng.normal(0, 0.005, (n, 2))
        if structure.uptake is not None:
            X["z"] = 1 * (rng.uniform(size=n) < expit(structure.uptake(X)))
        least, most = structure.trials
        X["n"] = np.rint(least * (most / least) ** rng.uniform(size=n)).astype(int)
        if structure.sampling == "frequency":
            X["x"], X["n"] = self._as_recorded(X["x"]), 30
        X[["_mu", "_precision", "_zero", "_slope"]] = 0.0
        for (part, *columns), sd in structure.sds.items():
            codes = X.groupby(columns).ngroup().to_numpy()
            X[f"_{part}"] += rng.normal(0, sd, codes.max() + 1)[codes]
        if structure.slope_sd:
            shared, own = X["_mu"] / structure.sds["mu", "g"], rng.normal(size=g.max() + 1)[g]
            rho = structure.correlation
            X["_slope"] = structure.slope_sd * (rho * shared + np.sqrt(1 - rho**2) * own)
        return X

    @property
    def _is_panel(self):
        return bool(self.structure.sds) or self.structure.sampling == "clusters"

    def _times(self, g, rng):
        """Return those of the rows of the fit, some others among them, and the next ones."""
        n, size = self.structure.rows, self.structure.n_times
        old = np.arange(n) % size if self._is_panel else np.arange(n) * size // n
        return np.r_[old, rng.integers(size, size=N_FRESH), size + np.arange(N_FRESH)]

    def _in_time(self, X, own, rng):
        """Return normal scores that follow an autoregression. Rows at one time share half."""
        structure, series = self.structure, X["g"].to_numpy() * self._is_panel
        shocks = rng.normal(size=(series.max() + 1, X["t"].max() + 1))
        shocks[:, 1:] *= np.sqrt(1 - structure.serial**2)
        shared = lfilter([1], [1, -structure.serial], shocks)[series, X["t"]]
        if not self._is_panel and structure.rows > structure.n_times:
            return (shared + own) / np.sqrt(2)
        return np.where(X["_role"] == "seen", own, shared)

    @cached_property
    def population(self):
        """Rows whose average is that over all rows, as a Latin hypercube."""
        large = replace(self, structure=replace(self.structure, rows=N_POPULATION))
        X = large._columns(np.random.default_rng(0))[:N_POPULATION]
        levels = (X[["x", "w1", "u", "v"]].rank(method="first") - 0.5) / N_POPULATION
        X = X.assign(w1=ndtri(levels["w1"]), u=levels["u"], v=levels["v"], x=ndtri(levels["x"]))
        return X.assign(x=self._as_recorded(X["x"]))

    def _as_recorded(self, x):
        """Frequency weights need few kinds of row, so that many repeat."""
        return np.clip(x.round(), -1, 1) if self.structure.sampling == "frequency" else x

    def population_quantile(self, X, level):
        """Return each row's quantile over all groups, by Gauss-Hermite quadrature and bisection."""
        structure, x = self.structure, X["x"].to_numpy()
        if not structure.sds:
            return self.quantile(X, level)
        variances = dict.fromkeys(("mu", "precision", "zero"), 0 * x)
        for (part, *_), sd in structure.sds.items():
            variances[part] = variances[part] + sd**2
        slope = structure.slope_sd * x
        variances["mu"] += slope * (
            slope + 2 * structure.correlation * structure.sds.get(("mu", "g"), 0)
        )
        typical = X.assign(_mu=0.0, _precision=0.0, _zero=0.0, _slope=0.0)

        def nodes(part, count):
            points, weights = np.polynomial.hermite_e.hermegauss(
                count if variances[part].any() else 1
            )
            moves = np.outer(points, np.sqrt(variances[part]))
            return self._predictor(typical, part) + moves, weights / weights.sum()

        if self.family == "inflated":
            log_odds, weights = nodes("zero", 21)
            total = 1 + (odds := np.exp(structure.zero + log_odds)) + np.exp(ONE)
            level = (level - weights @ (odds / total)) / (weights @ (1 / total))
        (m, by_m), (precision, by_precision) = nodes("mu", 41), nodes("precision", 9)
        m = (
            m
            + structure.intercept
            + (0 if structure.curve is None else np.asarray(structure.curve(X)))
        )
        a, b = np.multiply.outer(structure.shapes, np.exp(precision))[:, :, None]
        shift, low, width = logit(betaincinv(a, b, structure.tau)) - m, 0 * x - 16, 32.0
        for _ in range(22):
            width /= 2
            below = by_precision @ (by_m @ betainc(a, b, expit(low + width + shift)))
            low = np.where(below < level, low + width, low)
        return np.where(level <= 0, 0.0, np.where(level >= 1, 1.0, expit(low)))

    def draw(self, rng):
        """Return a table with `_y` and `_rate`, and the `_role` of each row."""
        X = self._columns(rng)
        normal = rng.normal(size=len(X))
        if self.structure.n_times:
            normal = self._in_time(X, normal, rng)
        if self.structure.sampling == "clusters":  # a Gaussian copula with correlation 0.5
            normal = (normal + rng.normal(size=X["g"].max() + 1)[X["g"]]) / np.sqrt(2)
        X["_rate"], X["_y"] = self.response(X, ndtr(normal), rng)
        return X

    def response(self, X, levels, rng):
        """Return each row's rate at some level of its distribution, and the y that is observed."""
        rate = self.quantile(X, levels)
        if self.family == "counts":
            return rate, rng.binomial(X["n"], rate) / X["n"]
        return rate, np.where((rate == 0) | (rate == 1), rate, self._recorded(rate))

    def _recorded(self, rate):
        """Round and censor as the model says. Beside masses, no other rate is put on a bound."""
        resolution, limits = map(self.structure.model.get, ("resolution", "censoring"))
        if isinstance(resolution, tuple):
            middles = np.add(resolution[1:], resolution[:-1]) / 2
            rate = middles[np.digitize(rate, resolution[1:-1])]
        elif resolution:
            margin = resolution * (self.family == "inflated")
            rate = np.clip(np.rint(rate / resolution) * resolution, margin, 1 - margin)
        return np.clip(rate, *limits) if limits else rate

    def probability_of_zero(self, X):
        """Return it over all groups."""
        sd = np.hypot.reduce(
            [0.0, *(x for key, x in self.structure.sds.items() if key[0] == "zero")]
        )
        points, weights = np.polynomial.hermite_e.hermegauss(41)
        log_odds = self.structure.zero + self._predictor(X.assign(_zero=0.0), "zero")
        odds = np.exp(log_odds + sd * points[:, None])
        return np.average(odds / (1 + odds + np.exp(ONE)), axis=0, weights=weights)

    def sampled(self, X, rng):
        """Return the rows that reach the fit, and its further arguments."""
        sampling = self.structure.sampling
        if sampling == "survey":  # high values are sampled more often, so the weights matter
            chance = np.where(X["_y"] > expit(INTERCEPT), 0.8, 0.4)
            kept = rng.uniform(size=len(X)) < chance
            return X[kept], {"sample_weight": 1000 / chance[kept]}
        if sampling == "weights":  # which have nothing to do with y
            return X, {"sample_weight": rng.lognormal(4, 0.5, len(X))}
        if sampling == "frequency":
            if self.family != "counts":
                X = X.assign(_y=expit(logit(X["_y"]).round(1)))
            weights = X.groupby(["x", "z", "_y"])["x"].transform("size")
            kept = ~X.duplicated(["x", "z", "_y"])
            return X[kept], {"sample_weight": weights[kept].to_numpy()}
        return X, {"clusters": X["g"].to_numpy()} if sampling == "clusters" else {}
