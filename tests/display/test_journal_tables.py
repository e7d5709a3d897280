"""Tables as they print: compiled by pdflatex, side by side, and with a further factor."""

import io
import pickle
import re
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pyrqpd
from pyrqpd import PyrqpdWarning, panel, rqpd, simulate_panel
from tests.cautions import allows

pytest.importorskip("maketables")
pytestmark = allows("few-effective-clusters", "negative-scales", "not-debiased")

NAME = "Δ staff, née Łódź <5%"
FORMULA = f"y ~ lag(x) + `{NAME}` + income | id + year"
PREAMBLE = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"


@pytest.fixture(scope="module")
def data():
    frame, rng = simulate_panel(60, 9, rng=1), np.random.default_rng(1)
    extra = {NAME: rng.normal(size=len(frame)) / 1e3, "income": 1e4 * rng.normal(size=len(frame))}
    return frame.assign(year=2000 + frame.t, **extra)


def summarise(data, taus=(0.25, 0.5, 0.75), method="pfe", formula=FORMULA, **options):
    fit = rqpd(formula, panel(taus=taus, method=method), data, time="year")
    return fit.summary(R=30, rng=1, **options)


@pytest.fixture(scope="module")
def summary(data):
    return summarise(data)


@pytest.fixture(scope="module")
def several(data, summary):
    others = [summarise(data, bsmethod="pairs", debias=True), summarise(data, method="pooled")]
    return pyrqpd.table([summary, *others, summarise(data, method="mm", se="analytic")], taus=[0.25, 0.75])


def compiled(tex, folder):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    (folder / "table.tex").write_text(f"{PREAMBLE}\n{tex}\\end{{document}}\n", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "table.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
    assert done.returncode == 0, done.stdout[-1500:]
    return done.stdout


@pytest.mark.parametrize("n_taus", [1, 5, 9, 19])
def test_a_table_compiles_within_the_margins(data, n_taus, tmp_path):
    found = summarise(data, np.arange(1, n_taus + 1) / (n_taus + 1))
    labels = {"income": "Real disposable income of the household in the year before the interview"}
    tex = found.to_latex(mean_effect=True, label="tab:a_b", caption="R² ≥ 5% & ω", labels=labels)
    assert not re.search("Overfull|Float too large", compiled(tex, tmp_path))


def test_the_check_sees_an_overfull_box(several, tmp_path):
    assert "Overfull" not in compiled(several.to_latex(), tmp_path)
    unscaled = "\n".join(line for line in several.to_latex().splitlines() if "resizebox" not in line)
    assert "Overfull" in compiled(unscaled, tmp_path)


def test_every_sign_that_is_translated_compiles(summary, tmp_path):
    signs = [chr(k) for k in (*range(32, 0x180), *range(0x391, 0x3CF), *range(0x2010, 0x2270))]
    known = [sign for sign in signs if pyrqpd.display.latex.escape(sign).isascii() and sign.isprintable()]
    assert set("Δτéüñçšő€²") <= set(known)
    tex = summary.to_latex(notes=" ".join(known), labels={"income": "*[a]"}, coef_fmt="b [ci95l, ci95u]")
    assert "Overfull" not in compiled(tex, tmp_path)


def test_other_scripts_get_a_remedy_that_works(data):
    found = summarise(data.rename(columns={"x": "доход"}), formula="y ~ доход | id")
    with pytest.warns(PyrqpdWarning, match="labels="):
        found.to_latex()
    assert found.to_latex(labels={"доход": "Income"}).isascii()


def test_the_cells_are_the_summarys(summary):
    lines = re.sub(r"(?<=\d)&", "", summary.to_latex().replace("$-$", "-")).splitlines()
    for term, places in (("lag(x)", 1e-3), ("income", 1e-6)):
        at = next(k for k, line in enumerate(lines) if line.startswith(term))
        values, errors = (
            [float(text) for text in re.findall(r"-?\d+\.\d+", line)] for line in lines[at : at + 2]
        )
        assert_allclose(values, summary.params.loc[term], atol=places / 2)
        assert_allclose(errors, summary.bse.loc[term], rtol=0.05)


def test_a_further_factor_is_one_row(summary):
    for page in (summary.to_latex(), summary.to_html(), repr(pyrqpd.table([summary]))):
        assert "Year effects" in page and "2005" not in page.split("Year effects")[0]
        assert "`" not in page.split("Year effects")[0]
    assert summary.to_latex(keep="year", exact_match=True).count("year200") == len(summary.params) - 4
    assert "Year effects" not in summary.to_latex(show_fe=False)
    slopes = ["lag(x)", f"`{NAME}`", "income"]
    assert summary.test_equal_slopes().statistic == summary.test_equal_slopes(slopes).statistic


@allows("too-many-restrictions")
def test_a_whole_term_is_tested(summary):
    columns = [f"{name}[0.5]" for name in summary.params.index if name.startswith("year")]
    values, cov = summary.coefficients.loc[columns, "Value"], summary.cov.loc[columns, columns]
    for text in ("year[0.5]", "year [0.5] = 0"):
        assert_allclose(summary.wald_test(text).statistic, values @ np.linalg.solve(cov, values))
    assert summary.wald_test("year").df == 3 * len(columns)
    assert summary.wald_test("year[0.5], income[0.5] = 1").df == len(columns) + 1
    with pytest.raises(ValueError, match="only be tested against zero"):
        summary.wald_test("year[0.5] = 1")


def test_options_are_honoured_or_refused(summary, tmp_path):
    tex = summary.to_latex(label="tab:w", keep=["lag(x)"], file_name=tmp_path / "t.tex")
    assert r"\label{tab:w}" in tex and r"\caption" in tex and "lag(x)" in tex and "income" not in tex
    assert (tmp_path / "t.tex").read_text() == tex
    with pytest.raises(TypeError, match="no option nonsense="):
        summary.to_latex(nonsense=1)
    with pytest.raises(ValueError, match="no LaTeX key"):
        summary.to_latex(label=r"a}\input{b")
    with pytest.raises(ValueError, match="No coefficient is left"):
        summary.to_latex(keep="wage")
    with pytest.warns(PyrqpdWarning, match="wage"):
        summary.to_latex(keep=["income", "wage"])
    assert summary.to_html().isascii()
    assert f"({summary.bse.loc['lag(x)', 0.5]:.5f}&)" in summary.to_latex(digits=5)
    assert re.search(r"\d\.\d\d&\$\^\{\*\*\*", summary.to_latex(digits=2))


def test_side_by_side_each_keeps_its_own_facts(several):
    assert several.titles == ["Penalized 1", "Penalized 2", "Pooled", "Moments"]
    text = repr(several)
    assert re.search("Bias correction +none +none +jackknife +jackknife", text)
    assert "[Penalized 2] Standard errors: pairs" in text
    for one in several.summaries:
        assert f" {one.params.loc['lag(x)', 0.75]:.3f}" in text
        assert all(note.replace("`", "") in " ".join(text.split()) for note in one.notes)
    assert "tau = 0.5" not in text
    assert pickle.loads(pickle.dumps(several)).to_latex() == several.to_latex()


def test_a_table_names_what_is_wrong(summary):
    assert pyrqpd.table({"Main": summary}, 0.5).titles == ["Main"]
    with pytest.raises(ValueError, match=r"Penalized has no quantile 0\.9"):
        pyrqpd.table([summary], taus=[0.9])
    with pytest.raises(TypeError, match="list of summaries"):
        pyrqpd.table([summary.params])


def test_summaries_share_a_figure(several, summary):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    axes = several.plot()
    assert [ax.get_title() for ax in axes] == ["(Intercept)", "lag(x)", NAME, "income"]
    assert [text.get_text() for text in axes[0].figure.legends[0].get_texts()] == several.titles
    for line, one in zip(axes[1].get_lines(), several.summaries, strict=False):
        assert_allclose(line.get_ydata(), one.params.loc["lag(x)", [0.25, 0.75]])
    (alone,) = summary.plot("income")
    legend = {text.get_text() for text in alone.figure.legends[0].get_texts()}
    assert legend == {"95% interval", "Estimate", "Mean effect", "Its 95% interval"} and alone.get_ylabel()
    for ax in (alone, axes[-1]):  # the notes push the legend up, and not into the axes
        ax.figure.canvas.draw()
        below = ax.figure.legends[0].get_window_extent()
        assert ax.figure.texts[0].get_window_extent().y1 <= below.y0 < below.y1 <= ax.get_tightbbox().y0
    pyplot.close("all")


@pytest.mark.parametrize("width", [50, 80, 200])
def test_a_table_prints_within_any_terminal(several, summary, width, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    monkeypatch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(several, flush=True)
    lines = console.buffer.getvalue().decode("cp1252").splitlines()
    assert max(map(len, lines)) < width
    for term in ("lag(x)", "income"):
        rows = [k for k, line in enumerate(lines) if line.startswith(term)]
        cells = [cell for k in rows for cell in lines[k].split()[1:]]
        errors = [cell.strip("()") for k in rows for cell in lines[k + 1].split()]
        (places,) = {len(cell.partition(".")[2]) for cell in cells + errors}
        for printed, table in ((cells, "params"), (errors, "bse")):
            expected = [getattr(one, table).loc[term, [0.25, 0.75]] for one in several.summaries]
            assert_allclose(np.array(printed, float), np.ravel(expected), atol=0.51 * 10.0**-places)


def test_a_long_table_breaks_across_pages_and_loses_nothing(data, tmp_path):
    formula = "y ~ x + income + factor(year) * lag(x) | id"
    summaries = [summarise(data, method=one, formula=formula) for one in ("pfe", "pooled", "canay", "mm")]
    tex = pyrqpd.table(summaries).to_latex(caption="All", label="tab:é", notes="A remark. " * 400)
    assert not re.search("Overfull|Float too large", compiled(tex, tmp_path))
    assert tex.count(r"\label") == 1 < tex.count("(continued)") and tex.count("A remark.") == 400
    assert len(re.findall(r"\(\d+\.\d+&\d*\)", tex)) == sum(one.params.size for one in summaries)


def test_a_centred_intercept_is_labelled_beside_a_level(data):
    free = rqpd("y ~ x | id + year", panel(lambda_=0), data).summary(R=30, rng=1)
    both = pyrqpd.table([free, summarise(data, method="canay", formula="y ~ x | id + year")], taus=0.25)
    assert both.titles == ["Fixed effects", "Canay"]
    assert re.search("Intercept is +centred +a level", repr(both)) and "centred on zero" in repr(free)
    assert "centred" in both.to_latex() and "Intercept is" not in both.to_latex(drop="Intercept")


def test_maketables_styles_are_taken(summary):
    others = {"docx_style": {"font_name": "Arial"}, "default_paths": "tables", "tab_label": "tab:größe"}
    assert r"\label{tab:größe}" in summary.to_latex(gt_style={"table_width": "50%"}, **others)
    styled = summary.to_latex(tex_style={"arraystretch": 1.7}, caption="5%", **others)
    assert r"\arraystretch{1.7}" in styled and r"\caption{5\%}" in styled
    assert "37%" in summary.to_html(gt_style={"table_width": "37%"}, **others)


def test_a_summary_that_r_cannot_make_prints_its_sample(data, summary):
    assert "Observations: 480. Units: 60 (8 rows each). Lambda: 1." in str(summary)
    moments = summarise(data.iloc[2:], method="mm", formula="y ~ x | id", se="analytic")
    _, location, scale = re.split("Location:|Scale:", str(moments))
    assert "unbalanced, 7 to 9 rows" in scale and "Lambda" not in scale
    for printed, table in ((location, moments.location), (scale, moments.scale)):
        found = re.search(r"\nx +(\S+) +(\S+)", printed).groups()
        assert_allclose(np.array(found, float), table.loc["x"].iloc[:2], atol=1e-5)
