"""Write a table of text cells as LaTeX that needs booktabs alone, and graphicx to shrink a wide one."""

from __future__ import annotations

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby, zip_longest

import pandas as pd

from pyrqpd.cautions import Caution, warn

#: More columns than this go in blocks, one below another.
_MOST_COLUMNS = 10
_LABEL_WIDTH = 26
#: The lines that a page of LaTeX's article class holds at 12 points, beside a caption.
_PAGE_LINES = 36
#: The characters of notes that take the height of one such line.
_NOTE_LINE = 80
#: Notes up to this length are set as narrow as the table.
_SHORT_NOTES = 200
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


def key(label: str | None) -> str | None:
    """A label that LaTeX can take as it stands."""
    if label is not None and not (label.isprintable() and re.fullmatch(r"[^\\{}%#]+", label)):
        raise ValueError(f"label={label!r} is no LaTeX key. Leave out \\ {{ }} % and #, as in 'tab:wages'.")
    return label


def table(cells: pd.DataFrame, notes: str, caption: str | None, label: str | None, *, rules: bool) -> str:
    """A float, or one for each page.

    The index of `cells` has the group and the name of each row, and a cell may have lines.
    """
    label, size = key(label), _block_size(cells.columns)
    blocks = [cells.iloc[:, first : first + size] for first in range(0, cells.shape[1], size)]
    pages = _pages([piece for block in blocks for piece in _pieces(block, rules)], notes)
    lines = []
    for k, page in enumerate(pages):
        lines += [r"\begin{table}[htbp]", r"\centering"]
        if caption and k:
            lines.append(rf"\addtocounter{{table}}{{-1}}\caption[]{{{escape(caption)} (continued)}}")
        elif caption:
            lines.append(rf"\caption{{{escape(caption)}}}")
        if label and not k:
            lines.append(rf"\label{{{label}}}")
        if page.rows:
            lines += _tabular(page.rows, size)
        if page.notes:
            lines += _notes(page.notes, is_wide=not page.rows or len(page.notes) > _SHORT_NOTES)
        lines.append(r"\end{table}")
    printed = [line for line in lines if not line.startswith(r"\label")]
    if foreign := sorted({sign for line in printed for sign in line if not sign.isascii()}):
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


def _block_size(heads: pd.Index) -> int:
    """The columns in a block. Where models have equally many, a block holds whole models."""
    runs = [len(list(run)) for _, run in groupby(h[:-1] if isinstance(h, tuple) else () for h in heads)]
    step = runs[0] if len(set(runs)) == 1 and runs[0] <= _MOST_COLUMNS else 1
    count = len(heads) // step
    return step * math.ceil(count / math.ceil(count / (_MOST_COLUMNS // step)))


@dataclass
class _Page:
    rows: list[str] = field(default_factory=list)
    notes: str = ""


def _height(lines: list[str]) -> float:
    """In lines. A rule, and the space below an estimate with its error, take a fraction of one."""
    return sum(1.2 if line.endswith("[2pt]") else 1 if line.endswith(r"\\") else 0.4 for line in lines)


def _pages(pieces: list[list[str]], notes: str) -> list[_Page]:
    """A float cannot break, so what one page would not hold goes into the next."""
    pages = [_Page()]
    for piece in pieces:
        if pages[-1].rows and _height(pages[-1].rows + piece) > _PAGE_LINES:
            pages.append(_Page())
        pages[-1].rows += [r"\midrule[\heavyrulewidth]", *piece] if pages[-1].rows else piece
    for sentence in re.split(r"(?<=[.\]]) (?=[A-Z\[])", notes):
        last = pages[-1]
        if _height(last.rows) + len(last.notes + sentence) / _NOTE_LINE > _PAGE_LINES:
            pages.append(_Page())
        pages[-1].notes = f"{pages[-1].notes} {sentence}".lstrip()
    return pages


def _tabular(rows: list[str], size: int) -> list[str]:
    return [
        rf"\small\setlength{{\tabcolsep}}{{{5 if size <= 4 else 2.5}pt}}",
        rf"\sbox2{{\begin{{tabular}}{{@{{}}l*{{{size}}}{{r@{{}}l}}@{{}}}}",
        r"\toprule",
        *rows,
        r"\bottomrule",
        r"\end{tabular}}",
        r"% With the package graphicx, a table that is too wide shrinks to the line.",
        r"\ifdim\wd2>\linewidth\ifdefined\resizebox\sbox2{\resizebox{\linewidth}{!}{\usebox2}}\fi\fi",
        r"\smallskip\usebox2\par\smallskip",
    ]


def _notes(notes: str, *, is_wide: bool) -> list[str]:
    width = r"\linewidth" if is_wide else r"\ifdim\wd2>.6\linewidth\wd2\else.6\linewidth\fi"
    with_opening_quotes = re.sub(r"(?<=[ =])'", "`", escape(notes))
    return [rf"\parbox{{{width}}}{{\footnotesize\raggedright", with_opening_quotes + "}"]


def _pieces(cells: pd.DataFrame, rules: bool) -> list[list[str]]:
    """A block's lines, cut between rows into pieces that fit on a page. Each piece has the headings."""
    heads = [*_heads([head if isinstance(head, tuple) else (head,) for head in cells.columns]), r"\midrule"]
    places = min(
        map(len, re.findall(r"\d\.(\d+)", " ".join(map(str, cells.loc["coef"].to_numpy().ravel())))),
        default=0,
    )
    pieces = [list(heads)]
    for group_name, group in cells.groupby(level=0, sort=False):
        rows = [_row(str(name), row, places) for (_, name), row in group.iterrows()]
        if group_name != "coef":  # the statistics stay together
            rows = [[line for row in rows for line in row]]
        for k, row in enumerate(rows):
            if pieces[-1] != heads and _height(pieces[-1] + row) > _PAGE_LINES:
                pieces.append(list(heads))
            if rules and k == 0 and pieces[-1] != heads:
                pieces[-1].append(r"\midrule")
            pieces[-1] += row
    return pieces


def _row(name: str, cells: pd.Series, places: int) -> list[str]:
    wrapped = textwrap.wrap(name, _LABEL_WIDTH, break_long_words=False, break_on_hyphens=False) or [""]
    # After the line before, LaTeX would read a leading star as part of its `\\`.
    first = "{}" + escape(wrapped[0]) if wrapped[0].startswith("*") else escape(wrapped[0])
    label = [first, *(r"\quad " + escape(line) for line in wrapped[1:])]
    parts = [[piece.strip() for piece in str(cell).split("\n")] for cell in cells]
    lines = [
        " & ".join([start, *(_cell(text, places) for text in texts)]) + r" \\"
        for start, *texts in zip_longest(label, *parts, fillvalue="")
    ]
    if len(lines) > 1:
        lines[-1] += "[2pt]"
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
        number = f"{'$-$' if minus else ''}{whole}{decimals[: places + 1]}&{decimals[places + 1 :]}"
        return f"{opening}{number}{f'$^{{{stars}}}$' if stars else ''}{closing}"
    signed = re.sub(r"(?<![\w}-])-(?=\.?\d)", "$-$", escape(text))
    return rf"\multicolumn{{2}}{{c}}{{{signed}}}"
