"""Run a simulation study, or the part of it that is missing, and write its summary."""

import argparse
from pathlib import Path

from benchmarks.studies import (
    corrections,
    dependence,
    engine,
    estimators,
    paper,
    real_estimators,
    short_panels,
    simulation,
    spread,
)

STUDIES = {
    study.name: study
    for module in (
        paper,
        short_panels,
        dependence,
        spread,
        simulation,
        corrections,
        estimators,
        real_estimators,
    )
    for study in module.STUDIES
}
HERE = Path(__file__).resolve().parents[1]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.studies", description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--cells", help="'all', or a query such as \"N == 100 and errors == 't3'\"")
    parser.add_argument("--samples", type=int, help="for each cell, rounded up to whole blocks")
    parser.add_argument("--draws", type=int, help="bootstrap replicates")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--work", type=Path, default=HERE / "work", help="where finished blocks are kept")
    parser.add_argument("--out", type=Path, default=HERE / "results", help="where the summary goes")
    options = parser.parse_args()
    study = STUDIES[options.study]
    cells = study.cells
    if options.cells is None and study.usual is not None:
        cells = cells[study.usual]
    elif options.cells not in (None, "all"):
        cells = cells.query(options.cells)
    if cells.empty:
        parser.error(f"no cell matches; the columns are {', '.join(study.cells.columns)}")
    draws = options.draws or study.draws
    engine.run(study, cells, options.samples or study.samples, draws, options.work, options.jobs)
    options.out.mkdir(parents=True, exist_ok=True)
    engine.summarise(study, draws, options.work).to_csv(options.out / f"{study.name}.csv", index=False)
    print(f"Wrote {options.out / study.name}.csv")


if __name__ == "__main__":
    main()
