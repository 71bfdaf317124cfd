"""Does each interval cover, and each test keep its size? Simulations from a known truth.

`simulation/structures.py` lists the models, and `simulation/outputs.py` what is asked of each.
Results are kept as they arrive, so a run that is stopped resumes where it was. `--populations` runs
the other half of the study, which `simulation/populations.py` describes.
"""

import hashlib
import os
import pickle
import sys
import tempfile
from itertools import groupby
from pathlib import Path
from statistics import median

import one_thread  # noqa: F401

from scipy import stats

import gb3quantile

from common import has_r, parser, run, show
from simulation import populations
from simulation.cells import LIMITS, Cell, simulate
from simulation.outputs import OUTPUTS
from simulation.structures import NOT_GB3, STRUCTURES, model_based
from simulation.truth import FAMILIES

BLOCK = 10  # samples in one task, and in one file
MORE = 5  # times the samples for a cell that fails, as a few in hundreds do by chance
# --quick draws one sample of every cell. It draws more of these, and stops if they are clearly off.
QUICK_SAMPLES = 30
QUICK = {
    ("plain", "two peaks"): ["conf_int"],
    ("plain", "smooth"): ["quantile"],
    ("plain", "smooth, long tail"): ["quantile"],
    ("plain", "ridge on mu"): ["conf_int"],
    ("plain", "5 groups"): ["quantile, new group"],
    ("plain", "nested groups"): ["effects"],
    ("plain", "groups in the precision"): ["equal slopes"],
    ("counts", "frequency weights"): ["new y"],
}
# The default fit's main intervals get enough samples to tell a coverage of 85% from one of 93%.
MAIN_SAMPLES = 250
MAIN = {(family, "lines"): ["conf_int", "quantile", "effects", "new y"] for family in FAMILIES}
MAIN_COVERAGE = 0.93  # which must pass
MARKS = {"passes": "{}", "warns": "{}†", "too wide": "**{}**", "fails": "**{}**", "refuses": "r"}


def default_folder():
    """Return a folder that is named after the code, so that old results are never mixed in."""
    roots, digest = (
        (Path(gb3quantile.__file__).parent, Path(__file__).parent / "simulation"),
        hashlib.sha256(),
    )
    for path in sorted(path for root in roots for path in root.rglob("*.py")):
        digest.update(path.read_bytes())
    return Path(tempfile.gettempdir()) / f"gb3quantile-calibration-{digest.hexdigest()[:12]}"


def block(folder, place, family, names, seed, numbers, is_model_based):
    """Return some samples' results, simulating only the outputs that the folder lacks."""
    structure = model_based(STRUCTURES[place]) if is_model_based else STRUCTURES[place]
    name = "".join(filter(str.isalnum, structure.name)) + "-named" * is_model_based
    path = folder / f"{family}-{name}-{seed}-{numbers.start}-{numbers.stop}.pickle"
    results = pickle.loads(path.read_bytes()) if path.exists() else {}
    if lacking := [name for name in names if name not in results]:
        results |= simulate(structure, family, lacking, seed, numbers)
        path.with_suffix(".part").write_bytes(pickle.dumps(results))
        path.with_suffix(".part").replace(path)
    return results


def study(plan, size, folder, args):
    """Return each cell's results, for a plan from (family, structure's name) to outputs."""
    places = {structure.name: k for k, structure in enumerate(STRUCTURES)}
    tasks = [
        (folder, places[name], family, names, args.seed, range(start, min(start + BLOCK, size)))
        for (family, name), names in plan.items()
        for start in range(0, size, BLOCK)
    ]
    tasks, cells = [(*task, args.model_based) for task in tasks], {}
    for (_, place, family, names, *_), results in zip(
        tasks, run(block, tasks, args.jobs), strict=True
    ):
        for name in (name for name in names if results[name]):
            cells.setdefault((family, STRUCTURES[place].name, name), []).extend(results[name])
    return cells


def judged(results):
    shrunken = {s.name: s.shrunken for s in STRUCTURES}
    return {
        key: Cell.of(x, OUTPUTS[key[2]].level, shrunken[key[1]], OUTPUTS[key[2]].is_bound)
        for key, x in results.items()
    }


def with_more_samples(results, folder, args):
    """Add further samples to the cells that fail, and show what that changes."""
    plan, first = {}, {key: x for key, x in judged(results).items() if x.verdict == "fails"}
    for family, structure, name in first:
        plan.setdefault((family, structure), []).append(name)
    more = study(plan, MORE * args.replicates, folder, args) if plan else {}
    rows = [[*key, f"{first[key].rate:.3f}", f"{x.rate:.3f}"] for key, x in judged(more).items()]
    header = ["family", "structure", "output", args.replicates, MORE * args.replicates]
    show("Cells that were given more samples", header, rows)
    return results | more


def overview(cells, name):
    """Return the counts of one output's cells, and the percentages of those that pass."""
    own = [cell for key, cell in cells.items() if key[2] == name]
    rates = [100 * cell.rate for cell in own if cell.verdict == "passes"]
    refused = sum(cell.verdict == "refuses" for cell in own)
    counts = len(own), refused, len(own) - refused - len(rates)
    figures = (
        [f"{median(rates):.0f}", f"{min(rates):.0f} to {max(rates):.0f}"] if rates else ["", ""]
    )
    return [name, f"{100 * OUTPUTS[name].level:.0f}", *counts, *figures]


def report(results):
    """Print the tables, and return how many cells fall short with no reason given."""
    cells = judged(results)
    names = [name for name in OUTPUTS if any(key[2] == name for key in cells)]

    def text(structure, name):
        some = (cells[key] for family in FAMILIES if (key := (family, structure, name)) in cells)
        texts = [MARKS[cell.verdict].format(f"{100 * cell.rate:.0f}") for cell in some]
        return "r" if set(texts) == {"r"} else " ".join(texts)

    rows = [[s.name, *(text(s.name, name) for name in names)] for s in STRUCTURES]
    header = ["structure", *(f"{name} ({OUTPUTS[name].level:.0%})" for name in names)]
    show(f"Percentages for {', '.join(FAMILIES)}", header, [row for row in rows if any(row[1:])])
    header = ["output", "nominal", "cells", "refused", "short", "median of the rest", "their range"]
    show("By output", header, [overview(cells, name) for name in names])
    short = [
        [*key, x.quantity, f"{x.rate:.3f}", f"{x.width:.2f}", x.verdict, x.reason]
        for key, x in cells.items()
        if x.verdict not in ("passes", "refuses")
    ]
    header = ["family", "structure", "output", "quantity", "rate", "width", "verdict", "reason"]
    show("Cells that fall short", header, short)
    refusals = sorted((key[2], x.reason) for key, x in cells.items() if x.verdict == "refuses")
    show(
        "Refusals",
        ["output", "reason", "cells"],
        [[*x, len(list(n))] for x, n in groupby(refusals)],
    )
    verdicts = sorted(cell.verdict for cell in cells.values())
    print(f"\n{len(cells)} cells:", ", ".join(f"{len(list(n))} {x}" for x, n in groupby(verdicts)))
    print(f"The greatest width is {max(x.width for x in cells.values() if x.quantity):.2f}.")
    return verdicts.count("fails") + verdicts.count("too wide")


def most_errors(key, size):
    """Return the errors that an acceptable cell exceeds in no more than 1 of 1,000 quick runs.

    The main prediction intervals, of 90%, are held to the same count as those of 95%. They can meet
    it because a sample's error is then a share of 20 new rows, which varies far less than a miss.
    """
    level, is_main = OUTPUTS[key[2]].level, key[2] in MAIN.get(key[:2], ())
    return stats.binom.ppf(0.999, size, 1 - MAIN_COVERAGE if is_main else min(level, 1 - level))


def clearly_off(results):
    """Yield the cells that err, unwarned, more often than `most_errors` allows."""
    for key, each in results.items():
        level = OUTPUTS[key[2]].level
        cell = Cell.of(each, level)
        errors = (cell.rate if level < 0.5 else 1 - cell.rate) * len(each)
        if cell.verdict != "warns" and not errors <= most_errors(key, len(each)) + 1e-9:
            yield f"{key}: {cell.rate:.2f}"


def slopes(args):
    """Print the study of populations, and return whether the default covers enough in each row."""
    sources, sizes, taus = populations.populations(args.data), populations.SIZES, populations.TAUS
    keys = [(n, tau) for n in sizes for tau in taus] + [(sizes[-1], populations.FAR_TAU)]
    keys, size = (keys[-2:-1], 5) if args.quick else (keys, args.replicates)
    with_r = not args.quick and has_r("quantreg")
    tasks = [(source, *key, args.seed, size, with_r) for source in sources for key in keys]
    cells, tables = run(populations.simulate, tasks, args.jobs), ({}, {})
    for (source, n, tau, *_), cell in zip(tasks, cells, strict=True):
        rows = f"{n:,}" if tau in taus else f"{n:,}, tau {tau}"
        tables[0].setdefault((source.kind, rows), []).append(cell)
        if n == sizes[-1] and tau in taus:
            tables[1].setdefault((source.name, rows), []).append(cell)
    for title, table in zip(("The slopes", "By population"), tables, strict=True):
        rows = {key: populations.figures(some) for key, some in table.items()}
        header = ["truth", "rows", *next(iter(rows.values()))]
        show(title, header, [[*key, *map("{:.3f}".format, x.values())] for key, x in rows.items()])
    return all(populations.figures(x)["default covers"] >= LIMITS[0.95] for x in tables[0].values())


def outputs_of(structure):
    usual = (name for name, output in OUTPUTS.items() if not output.optional)
    return structure.only or (*usual, *structure.outputs)


def main():
    options = parser(__doc__, replicates=300)
    options.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    options.add_argument("--structures", nargs="+", choices=[s.name for s in STRUCTURES])
    options.add_argument("--outputs", nargs="+", choices=list(OUTPUTS), default=list(OUTPUTS))
    options.add_argument("--folder", type=Path, help="for the results (default: a temporary one)")
    options.add_argument("--model-based", action="store_true", help="in place of the default fit")
    options.add_argument("--populations", action="store_true", help="study the slopes beside rq's")
    text = "the folder of real tables, for --populations (default: GB3_DATA_DIR)"
    options.add_argument("--data", type=Path, default=os.environ.get("GB3_DATA_DIR"), help=text)
    args = options.parse_args()
    if args.populations:
        sys.exit(0 if slopes(args) or args.quick else 1)
    skipped = [s.name for s in NOT_GB3] if args.model_based else []
    plan = {
        (family, s.name): [x for x in args.outputs if x in outputs_of(s)]
        for s in STRUCTURES
        for family in s.families
        if family in args.families and s.name in (args.structures or {s.name} - {*skipped})
    }
    if not args.quick:
        (folder := args.folder or default_folder()).mkdir(parents=True, exist_ok=True)
        print(f"Results are kept in {folder}", file=sys.stderr)
        results = with_more_samples(study(plan, args.replicates, folder, args), folder, args)
        sys.exit(1 if report(results) else 0)
    with tempfile.TemporaryDirectory() as scratch:
        study(plan, 1, Path(scratch), args)
        results = study(QUICK, QUICK_SAMPLES, Path(scratch), args)
        results |= study(MAIN, MAIN_SAMPLES, Path(scratch), args)
    report(results)
    slopes(args)
    if off := list(clearly_off(results)):
        sys.exit(f"These cells are clearly off: {off}")


if __name__ == "__main__":
    main()
