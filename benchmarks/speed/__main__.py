"""Measure speed and memory, on an otherwise idle machine, and write each part's results."""

import argparse
from pathlib import Path

import pandas as pd

from benchmarks.speed import large, real, small

_PARTS = (
    real.real_replicates,
    real.separate_replicates,
    real.real_summaries,
    small.replicates,
    small.highs,
    small.cores,
    small.birth_weight,
    large.second_factor,
    large.census,
    large.growth,
)
PARTS = {part.__name__.replace("_", "-"): part for part in _PARTS}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--out", type=Path, default=Path(__file__).resolve().parents[1] / "results")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.parts:
        table = pd.DataFrame(PARTS[name]())
        table.to_csv(options.out / f"speed-{name}.csv", index=False, float_format="%.5g")
        print(table.T.to_string(header=False, float_format="{:.4g}".format), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
