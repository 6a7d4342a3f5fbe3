"""The paper's Monte Carlo tables, ours beside theirs.

python tests/benchmarks/paper_tables.py [--reps 1000] [--cache DIR]

Prints the Markdown tables of docs/validation.md. Each row is the study that
`npivkit simulate DESIGN --n N --reps 1000` runs.
"""

import argparse
import json
from pathlib import Path

from joblib import Memory

from npivkit.simulation import design, simulate

# Figures from the tables of Chen, Christensen and Kankanala (2024), in the order of the columns.
PAPER = json.loads(Path(__file__).with_name("paper_figures.json").read_text())
MAIN = ["mean loss", "median loss", "90% coverage", "95% coverage"]
A_VALUES = ["0", "0.1", "0.3", "0.5", "1"]


def table(title, *header):
    print(f"\n{title}\n\n| Design | n | {' | '.join(header)} |\n{'| --- ' * (len(header) + 2)}|")


def row(name, n, ours, theirs):
    theirs = [*theirs, *[None] * len(ours)]
    cells = [
        f"{a:.3f}" + ("" if b is None else f" ({b:.3f})")
        for a, b in zip(ours, theirs, strict=False)
    ]
    print(f"| `{name}` | {int(n):,} | {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--cache", help="keep finished studies here, so that a run can resume")
    arguments = parser.parse_args()
    run = Memory(arguments.cache, verbose=0).cache(simulate)
    studies = {
        (name, n): run(name, int(n), arguments.reps, jobs=-1) for name in PAPER for n in PAPER[name]
    }
    trade = {key: study for key, study in studies.items() if key[0].startswith("trade")}
    others = {key: study for key, study in studies.items() if key not in trade}

    table("The curve", *MAIN, "mean J", "derivative: 95% coverage")
    for (name, n), study in others.items():
        extras = [study.value("mean J", "selection"), study.value("95% coverage", "derivative")]
        row(name, n, [*map(study.value, MAIN), *extras], PAPER[name][n]["main"])

    table("The elasticity", *MAIN, "rejects constant", "mean J")
    for (name, n), study in trade.items():
        values = [study.value(statistic, "derivative") for statistic in [*MAIN, "rejects constant"]]
        row(name, n, [*values, study.value("mean J", "selection")], PAPER[name][n].get("main", []))

    for statistic in ("median loss", "95% coverage", "mean relative width"):
        table(f"Fixed dimensions: {statistic}", "first J", "second J", "third J", "fourth J")
        for (name, n), study in others.items():
            values = [study.value(statistic, estimator=f"J = {j}") for j in design(name).fixed_dims]
            row(name, n, values, PAPER[name][n][statistic])

    table("95% coverage as A varies", *(f"A = {a}" for a in A_VALUES))
    for (name, n), study in others.items():
        if "A" in PAPER[name][n]:
            row(
                name,
                n,
                [study.value(f"95% coverage, A = {a}") for a in A_VALUES],
                PAPER[name][n]["A"],
            )

    print(f"\nFailed replications: {sum(study.failed for study in studies.values())}")
    print(
        f"Failed fits, fixed dimensions included: {sum(len(s.failures) for s in studies.values())}"
    )


if __name__ == "__main__":
    main()
