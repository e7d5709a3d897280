"""Write a table of text cells as LaTeX that needs booktabs alone, and graphicx to shrink a wide one."""

from __future__ import annotations

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import groupby

import pandas as pd

from pyrqpd.cautions import Caution, warn

#: More columns than this go in blocks, one below another.
_MOST_COLUMNS = 10
_LABEL_WIDTH = 26
_NUMBER = re.compile(r"([(\[]?)(-?)([\d,]+)((?:\.\d+)?)(\**)([)\]]?)")
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma "
    "tau upsilon phi chi psi omega"
)
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_MATHS = {
    **{chr(0x3B1 + k): name for k, name in enumerate(_GREEK.split())},
    **{chr(0x391 + k): name for k, name in enumerate(_CAPITALS.split())},
    **{"\xb5": "mu", "\u2206": "Delta", "\xd7": "times", "\xb1": "pm", "\xb7": "cdot", "\u2212": "-"},
    **{"\u2264": "leq", "\u2265": "geq", "\u2260": "neq", "\u2248": "approx", "\u2192": "to"},
}
_WORDS = {
    **{
        "\\": "textbackslash",
        "^": "textasciicircum",
        "~": "textasciitilde",
        "<": "textless",
        ">": "textgreater",
    },
    **{"|": "textbar", "\xdf": "ss", "\xf8": "o", "\xd8": "O", "\xe6": "ae", "\xc6": "AE", "\u0153": "oe"},
    **{"\u0152": "OE", "\u0142": "l", "\u0141": "L", "\u0131": "i", "\xa3": "pounds", "\u20ac": "texteuro"},
    **{"\xa5": "textyen", "\xb0": "textdegree", "\xa7": "S", "\u2013": "textendash", "\u2014": "textemdash"},
    **{"\u2018": "textquoteleft", "\u2019": "textquoteright", "\u201c": "textquotedblleft"},
    **{"\u201d": "textquotedblright", "\u2026": "dots", "`": "textasciigrave", "\u2030": "textperthousand"},
}
_SIGNS = str.maketrans(
    {sign: "\\" + sign for sign in "_%&$#{}"}
    | {sign: f"{{{sign}}}" for sign in "[]"}
    | {sign: rf"\{name}{{}}" for sign, name in _WORDS.items()}
    | {sign: f"$\\{name}$" if len(name) > 1 else f"${name}$" for sign, name in _MATHS.items()}
    | {sign: f"$^{k}$" for k, sign in enumerate("\u2070\xb9\xb2\xb3\u2074")}
    | {chr(0x2080 + k): f"$_{k}$" for k in range(10)}
    | dict.fromkeys("\n\r\t\xa0", " ")
)


def escape(text: str) -> str:
    r"""Text that LaTeX prints as it stands.

    >>> print(escape("5% of a_b, Δ café"))
    5\% of a\_b, $\Delta$ caf\'{e}
    """
    return re.sub("-(?=-)", "-{}", "".join(map(_letter, unicodedata.normalize("NFC", text))))


def table(cells: pd.DataFrame, notes: str, caption: str | None, label: str | None, *, rules: bool) -> str:
    """A float. The index of `cells` has the group and the name of each row, and a cell may have lines."""
    if label is not None and not re.fullmatch(r"[\w:./+ -]+", label, re.ASCII):
        raise ValueError(
            f"label={label!r} is no LaTeX key. Use letters, digits and : . _ -, as in 'tab:wages'."
        )
    size = math.ceil(cells.shape[1] / math.ceil(cells.shape[1] / _MOST_COLUMNS))
    blocks = [cells.iloc[:, first : first + size] for first in range(0, cells.shape[1], size)]
    lines = [
        r"\begin{table}[htbp]",
        r"\centering",
        *([rf"\caption{{{escape(caption)}}}"] if caption else []),
        *([rf"\label{{{label}}}"] if label else []),
        rf"\small\setlength{{\tabcolsep}}{{{5 if size <= 4 else 2.5}pt}}",
        rf"\sbox2{{\begin{{tabular}}{{@{{}}l*{{{size}}}{{r@{{}}l}}@{{}}}}",
        r"\toprule",
        *(
            line
            for k, block in enumerate(blocks)
            for line in [r"\midrule[\heavyrulewidth]"] * (k > 0) + _block(block, rules)
        ),
        r"\bottomrule",
        r"\end{tabular}}",
        r"% With the package graphicx, a table that is too wide shrinks to the line.",
        r"\ifdim\wd2>\linewidth\ifdefined\resizebox\sbox2{\resizebox{\linewidth}{!}{\usebox2}}\fi\fi",
        r"\smallskip\usebox2\par\smallskip",
        r"\parbox{\ifdim\wd2>.6\linewidth\wd2\else.6\linewidth\fi}{\footnotesize\raggedright",
        re.sub(r"(?<=[ =])'", "`", escape(notes)) + "}",  # opening quotes
        r"\end{table}",
    ]
    if foreign := sorted({sign for line in lines for sign in line if not sign.isascii()}):
        warn(
            Caution(
                "latex-characters",
                f"pdflatex cannot print {' '.join(foreign[:10])} by itself. Rename those entries with "
                "labels=, or compile with XeLaTeX and a font that has them.",
            )
        )
    return "\n".join(lines) + "\n"


def _letter(sign: str) -> str:
    base, *marks = list(unicodedata.normalize("NFD", sign))
    if marks and base.isascii() and base.isalpha() and set(marks) <= set(_ACCENTS):
        for mark in marks:
            base = f"\\{_ACCENTS[mark]}{{{base}}}"
        return base
    return (base if "GREEK" in unicodedata.name(sign, "") else sign).translate(_SIGNS)


def _block(cells: pd.DataFrame, rules: bool) -> list[str]:
    lines = list(_heads([head if isinstance(head, tuple) else (head,) for head in cells.columns]))
    places = min(
        map(len, re.findall(r"\d\.(\d+)", " ".join(map(str, cells.loc["coef"].to_numpy().ravel())))),
        default=0,
    )
    for k, (_, group) in enumerate(cells.groupby(level=0, sort=False)):
        lines += [r"\midrule"] * (rules or k == 0)
        for (_, name), row in group.iterrows():
            label = textwrap.wrap(str(name), _LABEL_WIDTH, break_long_words=False, break_on_hyphens=False)
            parts = [[piece.strip() for piece in str(cell).split("\n")] for cell in row]
            depth = max(len(label), *map(len, parts))
            for line in range(depth):
                start = (
                    (r"\quad " if line else "{}" * label[0].startswith("*")) + escape(label[line])
                    if line < len(label)
                    else ""
                )
                values = [_cell(part[line] if line < len(part) else "", places) for part in parts]
                lines.append(
                    " & ".join([start, *values]) + (r" \\[2pt]" if 0 < line == depth - 1 else r" \\")
                )
    return lines


def _heads(heads: Sequence[tuple[object, ...]]) -> Iterator[str]:
    """Equal neighbours share a heading, with a rule below it if any heading of the line is shared."""
    for level in range(len(heads[0])):
        runs = [(str(key[-1]), len(list(run))) for key, run in groupby(head[: level + 1] for head in heads)]
        yield (
            " & ".join(["", *(rf"\multicolumn{{{2 * n}}}{{c}}{{{escape(text)}}}" for text, n in runs)])
            + r" \\"
        )
        if len(runs) < len(heads):
            ends = [1 + 2 * sum(n for _, n in runs[:k]) for k in range(len(runs) + 1)]
            yield " ".join(rf"\cmidrule(lr){{{ends[k] + 1}-{ends[k + 1]}}}" for k in range(len(runs)))


def _cell(text: str, places: int) -> str:
    """Two columns that meet so many places after the decimal point."""
    if not text:
        return "&"
    if (found := _NUMBER.fullmatch(text)) and len(found[4]) > places:
        opening, minus, whole, decimals, stars, closing = found.groups()
        number = f"{'$-$' * bool(minus)}{whole}{decimals[: places + 1]}&{decimals[places + 1 :]}"
        return f"{opening}{number}{f'$^{{{stars}}}$' * bool(stars)}{closing}"
    signed = re.sub(r"(?<![\w}-])-(?=\.?\d)", "$-$", escape(text))
    return rf"\multicolumn{{2}}{{c}}{{{signed}}}"
