"""Draw the README's figure by running the README's own code: python docs/figure.py"""

import json
import re
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
FIGURE = ROOT / "docs" / "readme.png"


def run_readme() -> Any:
    """Run its Python blocks in turn, and return the figure that they draw."""
    from matplotlib import pyplot

    names: dict[str, Any] = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL):
        exec(block, names)
    return pyplot.gcf()


def plotted(figure: Any) -> list[float]:
    """The heights of all its lines and bands. The file holds them, so that a test can compare."""
    lines = [y for ax in figure.axes for line in ax.lines for y in line.get_ydata()]
    bands = [y for ax in figure.axes for one in ax.collections for y in one.get_paths()[0].vertices[:, 1]]
    return [round(float(y), 5) for y in (*lines, *bands)]


if __name__ == "__main__":
    drawn = run_readme()
    drawn.savefig(FIGURE, dpi=130, metadata={"Software": None, "Comment": json.dumps(plotted(drawn))})
