"""Put the saved results into the manual: python -m benchmarks.report

A page marks the place of a table with `<!-- name -->` and `<!-- end -->`.
"""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd

from benchmarks.speed import report as speed
from benchmarks.studies import bias_report, real_estimators
from benchmarks.studies import report as studies

ROOT = Path(__file__).resolve().parents[1]
TABLES = {
    table.__name__.replace("_", "-"): table
    for table in (*studies.TABLES, *bias_report.TABLES, *real_estimators.TABLES, *speed.TABLES)
}


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(ROOT / "benchmarks" / "results" / f"{name}.csv")


def markdown(table: pd.DataFrame) -> str:
    rows = [table.columns, ["---"] * table.shape[1], *table.astype(object).to_numpy()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def filled(page: str) -> str:
    """The page with its marked tables made anew."""

    def fill(match: re.Match[str]) -> str:
        return f"<!-- {match[1]} -->\n{markdown(TABLES[match[1]](read))}\n<!-- end -->"

    return re.sub(r"<!-- ([a-z-]+) -->\n.*?<!-- end -->", fill, page, flags=re.DOTALL)


def main() -> None:
    for path in (ROOT / "docs").glob("*.md"):
        path.write_text(filled(path.read_text(encoding="utf-8")), encoding="utf-8")
    for compare in (studies.beside_paper, studies.beside_paper_size):
        name = compare.__name__.replace("_", "-")
        compare(read).round(4).to_csv(ROOT / "benchmarks" / "results" / f"{name}.csv", index=False)
    for name, draw in (("paper", studies.figure), ("growth", speed.figure)):
        draw(read).savefig(ROOT / "docs" / f"{name}.png", dpi=130, metadata={"Software": None})


if __name__ == "__main__":
    main()
