"""The structures of the calibration study. To add one, add an entry to `STRUCTURES`."""

from dataclasses import replace

import numpy as np
from scipy import stats

from .truth import FAMILIES, Structure

LINES, SLOPES, PLAIN = "x + z", ("equal slopes",), ("plain",)
NOISE = "w1 + w2 + w3 + w4"


def sine(X):
    return np.sin(2 * np.pi * X["u"]) / 2


def by_arm(X):
    return np.select([X["arm"] == "a", X["arm"] == "b"], [sine(X), 0.8 * X["u"] ** 2], 0.0)


def long_tail(X):
    return np.sin(2 * X["w1"]) / 2


def bump(X):
    return np.exp(-(((X["u"] - 0.45) / 0.05) ** 2))


def hill(X):
    return np.exp(-8 * ((X["u"] - 0.4) ** 2 + (X["v"] - 0.6) ** 2))


def twist(X):
    """An interaction whose main effects are 0."""
    return (X["u"] - 0.5) * np.sin(2 * np.pi * X["v"]) * 2


def daily(X):
    return np.exp(np.cos(2 * np.pi * X["u"])) / 3


def varying(X):
    return sine(X) * X["w1"]


def nearly_x(X):
    """Cancel most of a slope of 1.5, but not all: shrinking happens to suit an effect of 0."""
    return -1.4 * (X["x"] + X["w1"] / 20)


def heavy_tails(X, level):
    """Student's t with 3 degrees of freedom, held where a rate can still be told from 0 and 1."""
    return np.clip(0.4 * stats.t.ppf(level, 3), -25, 25)


def two_peaks(X, level):
    """Normal peaks 4 deviations apart. The upper one's share goes from 0.2 to 0.5 with z."""
    grid, shares = np.linspace(-7, 11, 3001), (0.2, 0.5)
    cdfs = ((1 - x) * stats.norm.cdf(grid) + x * stats.norm.cdf(grid - 4) for x in shares)
    return 0.25 * np.choose(X["z"].to_numpy(), [np.interp(level, cdf, grid) for cdf in cdfs])


def bent_spread(X, level):
    """Normal, with a spread that is least in the middle of x and grows faster on one side."""
    x = X["x"].to_numpy()
    return stats.norm.ppf(level) * (0.25 + 0.15 * np.abs(x) + 0.3 * np.maximum(x, 0))


def grouped(name, groups, sds, model=(), **options):
    formula = {"mu_features": f"{LINES} + {groups}"}
    return Structure(name, formula | dict(model), sds=sds, **options)


def series(name, terms, model=(), outputs=(), **options):
    """Return 120 times with AR(1) errors. z is a step half way, and the `terms` are null."""
    model = {"mu_features": " + ".join([LINES, *terms]), "time": "t"} | dict(model)
    nulls = ("mu:z", *(f"mu:{term}" for term in terms if "|" not in term))
    usual = {"rows": 120, "n_times": 120, "n_groups": 2, "serial": 0.7, "nulls": nulls}
    only = ("conf_int", "Wald", "effects", "quantile", "new y", "false alarms", *outputs)
    return Structure(name, model, only=only, **usual | options)


def coarse(name, terms="", model=(), **options):
    """Return a wide spread, recorded in one of three ways. 40% of the rates lie below 0.13."""
    how = next(x for key, x in RECORDINGS.items() if name.startswith(key))
    usual = {"rows": 300, "intercept": -1.6, "shapes": (3, 3), "families": FAMILIES[:2]}
    model = {"mu_features": LINES + terms} | how | dict(model)
    return Structure(name, model, **usual | {"slopes": {"mu": 0.8}} | options)


RECORDINGS = {
    "six classes": {"resolution": (0, 0.05, 0.25, 0.5, 0.75, 0.95, 1)},
    "tenths": {"resolution": 0.1},
    "40% censored": {"censoring": (0.13, None)},
}
IN_GROUPS = {"sds": {("mu", "g"): 0.5}, "families": PLAIN}
COARSE = [
    structure
    for how in RECORDINGS
    for structure in (
        coarse(how, outputs=("quantile 0.97", "predictions", "FDR", "bootstrap", *SLOPES)),
        coarse(f"{how}, 50 rows", rows=50, n_groups=50, families=PLAIN),
        coarse(f"{how}, tau 0.9", tau=0.9, intercept=-0.45, families=PLAIN),
        coarse(f"{how}, sloping spread", slopes={"mu": 0.8, "precision": 0.3}, families=PLAIN),
        coarse(f"{how}, heavy tails", noise=heavy_tails, families=PLAIN),
        coarse(
            f"{how}, smooth",
            " + s(u) + s(v)",
            curve=sine,
            nulls=("mu:z", "mu:s(v)"),
            families=PLAIN,
        ),
        coarse(f"{how}, 40 groups", " + (1 | g)", **IN_GROUPS),
        coarse(f"{how}, clusters", sampling="clusters", families=PLAIN),
        coarse(
            f"{how}, survey",
            "",
            {"weight_type": "sampling"},
            sampling="survey",
            rows=500,
            families=PLAIN,
        ),
        coarse(
            f"{how}, series",
            "",
            {"time": "t"},
            n_times=300,
            n_groups=2,
            serial=0.7,
            families=PLAIN,
            only=("conf_int", "quantile", "false alarms"),
        ),
    )
]
NOT_GB3 = [
    Structure(name, {"mu_features": LINES}, rows=500, tau=0.9, noise=noise, families=FAMILIES[:2])
    for name, noise in (
        ("heavy tails", heavy_tails),
        ("two peaks", two_peaks),
        ("bent spread", bent_spread),
    )
]
STRUCTURES = [
    Structure("lines", {"mu_features": LINES}, (*SLOPES, "bootstrap", "AIC")),
    Structure(
        "lines, tau 0.9",
        {"mu_features": LINES, "precision_features": "x"},
        rows=300,
        slopes={"precision": 0.3},
        tau=0.9,
    ),
    Structure(
        "lines, sloping spread",
        {"mu_features": LINES},
        ("comparisons", "quantile 0.97"),
        slopes={"precision": 0.25},
        families=PLAIN,
    ),
    Structure(
        "30 rows, ML",
        {"mu_features": f"{LINES} + w1 + w2", "method": "ml"},
        rows=30,
        n_groups=30,
        families=PLAIN,
        excused=("few-rows", "liberal-test"),
    ),
    Structure(
        "30 rows, REML",
        {"mu_features": f"{LINES} + w1 + w2", "method": "reml"},
        rows=30,
        n_groups=30,
        families=PLAIN,
    ),
    Structure(
        "30 rows", {"mu_features": f"{LINES} + w1 + w2"}, rows=30, n_groups=30, families=PLAIN
    ),
    *NOT_GB3,
    Structure(
        "smooth", {"mu_features": f"{LINES} + s(u) + s(v)"}, curve=sine, nulls=("mu:z", "mu:s(v)")
    ),
    Structure(
        "smooth, long tail",
        {"mu_features": f"{LINES} + s(exp(2 * w1))"},
        curve=long_tail,
        families=PLAIN,
    ),
    Structure(
        "smooth, by=",
        {"mu_features": f"{LINES} + s(u, by=arm)"},
        curve=by_arm,
        nulls=("mu:z", "mu:s(u, by=arm)[c]"),
    ),
    Structure(
        "surface",
        {"mu_features": f"{LINES} + s(u, v, k=50) + s(w1, w2, k=50)"},
        curve=hill,
        bands={"s(u, v, k=50)": hill},
        nulls=("mu:z", "mu:s(w1, w2, k=50)"),
    ),
    Structure(
        "gp",
        {"mu_features": f"{LINES} + s(u) + s(v) + s(w1) + gp(u, v, w1, z)"},
        rows=300,
        curve=lambda X: sine(X) + twist(X),
        bands={"s(u)": sine, "gp(u, v, w1, z)": twist},
        nulls=("mu:z", "mu:s(w1)"),
    ),
    Structure(
        "gp, no interaction",
        {"mu_features": f"{LINES} + s(u) + s(v) + gp(x, z, u, v)"},
        curve=sine,
        bands={"s(u)": sine},
        nulls=("mu:z", "mu:gp(x, z, u, v)"),
    ),
    Structure(
        "cycle",
        {"mu_features": f"{LINES} + s(u, period=1) + s(v, period=1)"},
        curve=daily,
        bands={"s(u, period=1)": daily},
        nulls=("mu:z", "mu:s(v, period=1)"),
    ),
    Structure(
        "varying slope",
        {"mu_features": f"{LINES} + s(u):w1 + s(v):w2"},
        curve=varying,
        bands={"s(u):w1": varying},
        nulls=("mu:z", "mu:s(v):w2"),
    ),
    Structure("ridge on mu", {"mu_features": LINES, "l2_penalty": "auto"}, slopes={"mu": 0.05}),
    Structure(
        "ridge on mu, 6 slopes",
        {"mu_features": f"{LINES} + {NOISE}", "l2_penalty": "auto"},
        slopes={"mu": 0.08},
        families=PLAIN,
    ),
    Structure(
        "ridge on mu, collinear",
        {"mu_features": f"{LINES} + I(x + w1 / 20)", "l2_penalty": "auto"},
        slopes={"mu": 1.5},
        curve=nearly_x,
        families=PLAIN,
    ),
    Structure(
        "ridge on mu, clusters",
        {"mu_features": LINES, "l2_penalty": "auto", "cov_type": "cluster"},
        slopes={"mu": 0.08},
        sampling="clusters",
        families=PLAIN,
    ),
    Structure(
        "ridge on shapes",
        {"mu_features": LINES, "precision_features": "x", "shape_penalty": "auto"},
        slopes={"precision": 0.15},
    ),
    Structure(
        "ridge on shapes, no slope",
        {"mu_features": LINES, "precision_features": "x", "shape_penalty": "auto"},
        SLOPES,
        families=PLAIN,
    ),
    Structure(
        "ridge on bounds",
        {"mu_features": LINES, "zero_features": "x", "boundary_penalty": "auto"},
        slopes={"zero": 0.3},
        families=("inflated",),
    ),
    grouped("5 groups", "(1 | g)", {("mu", "g"): 0.6}, n_groups=5, rows=150, outputs=["bootstrap"]),
    grouped(
        "5 groups, small sd",
        "(1 | g)",
        {("mu", "g"): 0.1},
        n_groups=5,
        rows=150,
        families=PLAIN,
    ),
    grouped("100 groups", "(1 | g)", {("mu", "g"): 0.4}, n_groups=100, rows=300),
    grouped("40 groups, tau 0.9", "(1 | g)", {("mu", "g"): 0.4}, tau=0.9),
    grouped("20 groups, smooth", "s(u) + (1 | g)", {("mu", "g"): 0.4}, n_groups=20, curve=sine),
    grouped(
        "8 groups, ridge on mu",
        "(1 | g)",
        {("mu", "g"): 0.4},
        {"l2_penalty": "auto"},
        n_groups=8,
        rows=160,
        slopes={"mu": 0.08},
        families=PLAIN,
    ),
    grouped(
        "nested groups",
        "(1 | z:g) + (1 | z:g:h)",
        {("mu", "g"): 0.4, ("mu", "g", "h"): 0.3},
        n_groups=16,
        rows=240,
    ),
    grouped(
        "crossed groups", "(1 | g) + (1 | h)", {("mu", "g"): 0.4, ("mu", "h"): 0.3}, n_groups=20
    ),
    grouped(
        "groups in the precision",
        "(1 | g)",
        {("mu", "g"): 0.4, ("precision", "g"): 0.5},
        {"precision_features": "z + (1 | g)"},
        n_groups=24,
        rows=360,
        nulls=("mu:z", "precision:z"),
        outputs=SLOPES,
    ),
    grouped(
        "30 groups, slopes",
        "(x | g)",
        {("mu", "g"): 0.5},
        n_groups=30,
        rows=240,
        slope_sd=0.3,
        correlation=-0.4,
    ),
    grouped(
        "8 groups, slopes",
        "(x | g)",
        {("mu", "g"): 0.5},
        n_groups=8,
        rows=160,
        slope_sd=0.2,
        families=PLAIN,
    ),
    grouped(
        "60 groups, ML",
        "(1 | g)",
        {("mu", "g"): 0.4},
        {"method": "ml"},
        n_groups=60,
        rows=240,
        outputs=["LR, variance"],
        families=PLAIN,
    ),
    grouped(
        "groups in the zeros",
        "(1 | g)",
        {("mu", "g"): 0.4, ("zero", "g"): 1.0},
        {"zero_features": "x + (1 | g)"},
        rows=400,
        families=("inflated",),
    ),
    grouped(
        "12 groups, automatic zeros",
        "(1 | g)",
        {("mu", "g"): 0.4, ("zero", "g"): 0.8},
        n_groups=12,
        rows=480,
        zero=-1.2,
        families=("inflated",),
        only=("effects", "bound", "false alarms"),
    ),
    grouped(
        "sparse counts",
        "(1 | g)",
        {("mu", "g"): 1.5},
        n_groups=100,
        rows=300,
        trials=(5, 5),
        intercept=-2.5,
        families=("counts",),
    ),
    Structure("frequency weights", {"mu_features": LINES}, SLOPES, 600, sampling="frequency"),
    Structure(
        "survey weights",
        {"mu_features": LINES, "cov_type": "robust"},
        SLOPES,
        400,
        sampling="survey",
    ),
    Structure(
        "30 clusters",
        {"mu_features": LINES, "cov_type": "cluster"},
        (*SLOPES, "bootstrap"),
        rows=300,
        n_groups=30,
        sampling="clusters",
    ),
    Structure(
        "8 clusters",
        {"mu_features": LINES, "cov_type": "cluster"},
        n_groups=8,
        sampling="clusters",
        families=PLAIN,
    ),
    Structure(
        "50 unequal clusters",
        {"mu_features": LINES},
        rows=1000,
        n_groups=50,
        growth=60,
        sampling="clusters",
        families=PLAIN,
    ),
    Structure(
        "skewed column, robust",
        {"mu_features": f"{LINES} + exp(1.5 * w1)", "cov_type": "robust", "method": "ml"},
        nulls=("mu:exp(1.5 * w1)",),
        families=PLAIN,
    ),
    Structure("8 null levels", {"mu_features": f"{LINES} + site"}, ("pairwise",), families=PLAIN),
    Structure(
        "crossing grid",
        {"mu_features": f"{LINES} + w1", "precision_features": "x"},
        rows=60,
        slopes={"precision": 0.8},
        families=PLAIN,
        only=("sorted grid",),
    ),
    Structure(
        "skewed, ML",
        {"mu_features": LINES, "method": "ml"},
        ("quantile 0.97",),
        rows=100,
        shapes=(3, 12),
        families=PLAIN,
        excused=("few-rows", "infinite-shape"),
    ),
    Structure(
        "faint spread",
        {"mu_features": LINES},
        ("quantile 0.97",),
        rows=60,
        intercept=-2.5,
        shapes=(30, 60),
        trials=(20, 100),
        families=("counts",),
    ),
    Structure(
        "rare zeros, 8 levels",
        {"mu_features": f"{LINES} + site", "zero_features": "x + site"},
        ("bound",),
        zero=-3.0,
        families=("inflated",),
    ),
    Structure(
        "narrow bump", {"mu_features": f"{LINES} + s(u)"}, rows=1000, curve=bump, families=PLAIN
    ),
    Structure(
        "slope far from 0",
        {"mu_features": f"{LINES} + s(u) + I(2000 + 5 * w1) + s(u):I(2000 + 5 * w1)"},
        curve=lambda X: sine(X) + 0.3 * X["w1"],
        nulls=("mu:s(u):I(2000 + 5 * w1)",),
        families=PLAIN,
    ),
    Structure(
        "confounded, recipe",
        {"mu_features": f"{LINES} + s(u) + s(v) + s(w1) + gp(x, z, u, v, w1)"},
        rows=400,
        curve=twist,
        uptake=lambda X: 4 * twist(X),
        shapes=(5, 8),
        families=PLAIN,
        only=("effects",),
    ),
    grouped(
        "20 groups, null slopes",
        "(x | g)",
        {("mu", "g"): 0.5},
        n_groups=20,
        rows=400,
        slopes={"mu": 0.0},
        slope_sd=0.5,
        families=PLAIN,
    ),
    grouped(
        "weights and groups", "(1 | g)", {("mu", "g"): 0.4}, sampling="weights", families=PLAIN
    ),
    grouped(
        "pairs",
        "(1 | g)",
        {("mu", "g"): 1.5},
        n_groups=150,
        rows=300,
        outputs=("FDR", "FDR, 3 outliers"),
        families=PLAIN,
    ),
    grouped(
        "skewed pairs",
        "(1 | g)",
        {("mu", "g"): 0.8},
        n_groups=1000,
        rows=2000,
        shapes=(0.8, 4),
        tau=0.9,
        families=PLAIN,
        only=("conf_int", "quantile, new group", "false alarms"),
    ),
    *(
        Structure(
            name,
            {"mu_features": LINES, "zero_features": f"x + (1 | g){further}"},
            rows=1200,
            n_groups=1200 // size,
            sds={("zero", "g"): 2.0} | ({("zero", "h"): 0.3} if further else {}),
            zero=zero,
            slopes={"zero": 1.0},
            families=("inflated",),
            only=("conf_int", "bound", "false alarms"),
        )
        for name, size, zero, further in (
            ("zeros in pairs", 2, 0.0, ""),
            ("rare zeros, crossed", 3, -4.5, " + (1 | h)"),
        )
    ),
    series("series", [], outputs=("LR", "bootstrap", "equal slopes", "bound", "AIC")),
    series("series, line", ["t"], families=PLAIN),
    series("series, smooth and cycle", ["s(t)", "s(t, period=12)"]),
    series("series, tau 0.9", ["t"], tau=0.9, rows=240, n_times=240, families=PLAIN),
    series("series, pinball", ["t"], {"method": "pinball"}, noise=heavy_tails, families=PLAIN),
    series("series, independent", ["s(t)"], serial=0.0, families=PLAIN),
    series("series, long", ["s(t)"], rows=3000, n_times=3000, serial=0.9, families=PLAIN),
    series("series, 5 rows at a time", ["s(t)"], rows=300, n_times=60),
    series(
        "8 series",
        ["s(t)", "(1 | g)"],
        rows=240,
        n_times=30,
        n_groups=8,
        sds={("mu", "g"): 0.4},
    ),
    series(
        "30 series, clusters",
        ["s(t)"],
        rows=300,
        n_times=10,
        n_groups=30,
        sampling="clusters",
        families=PLAIN,
    ),
    Structure(
        "40 clusters, map",
        {"mu_features": f"{LINES} + s(a, b, k=30)"},
        rows=320,
        sampling="clusters",
        nulls=("mu:z", "mu:s(a, b, k=30)"),
        only=("conf_int", "Wald", "quantile", "false alarms"),
    ),
    *COARSE,
]


def model_based(structure):
    """Return the structure with a fit that takes GB3 as right."""
    model = {"precision_features": None} | structure.model
    if model["precision_features"] is not None and "method" not in model:
        is_penalised = "(" in str(list(model.values())) or "auto" in model.values()
        model["method"] = "reml" if is_penalised else "ml"
    return replace(structure, model=model)


# The structures in which the outputs that go into a paper are judged too.
RESULTS = (
    "quantile 0.97",
    "predictions",
    "comparisons",
    "bound",
    "FDR",
    "FDR, new y",
    "null arms",
    "effects, Pipeline",
)
WITH_RESULTS = (
    "lines",
    "lines, tau 0.9",
    "30 rows, REML",
    "smooth",
    "surface",
    "gp",
    "5 groups",
    "100 groups",
    "30 groups, slopes",
    "20 groups, null slopes",
    "crossed groups",
    "groups in the zeros",
    "survey weights",
    "30 clusters",
)
STRUCTURES = [
    replace(s, outputs=(*s.outputs, *RESULTS)) if s.name in WITH_RESULTS else s for s in STRUCTURES
]
