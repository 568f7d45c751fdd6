import re
import subprocess
from xml.etree import ElementTree

import pytest
from scipy import stats

from cora_envs.errors import UsageError
from cora_jax.cli import run_command
from cora_jax.report.figures import line_styles
from cora_jax.report.latex import paper_table
from cora_jax.report.publish import compare
from tests.extras import needs_program
from tests.report.folders import write_mava, write_run

MARKUP = r"[a]_$x$ 50% & #1 {b} \input ~^ <i>|--λ é`"


@pytest.fixture
def runs(tmp_path):
    own = {"collisions": 10, "collisions_final": 2}
    write_run(tmp_path / "a", "matrix", "cora", [-5, -6, -7], own=own)
    write_run(tmp_path / "b", "matrix", "mappo", [1, 2, 3], own=own)
    return tmp_path


def bold(comparison):
    return re.findall(r"\\mathbf\{(.*?)\}", paper_table(comparison))


def output(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2_000:]
    return done.stdout


def test_a_pdf_is_one_file_of_a_columns_width_with_truetype_fonts(runs):
    path = runs / "new/fig.pdf"
    assert run_command(["compare", str(runs), "--out", str(path)]) == 0
    assert list(path.parent.iterdir()) == [path]
    pdf = path.read_bytes()
    assert re.search(rb"/MediaBox \[ 0 0 234 ", pdf)
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf and b"/Subtype /Image" not in pdf
    compare(runs, path)
    assert path.read_bytes() == pdf


def test_a_folder_gets_its_figures_in_the_format_and_width_that_are_asked(runs):
    flags = ["--out", str(runs / "out"), "--format", "svg", "--width", "5.5"]
    assert run_command(["compare", str(runs), *flags]) == 0
    assert ElementTree.parse(runs / "out/comparison.svg").getroot().get("width") == "396pt"
    assert not list(runs.glob("out/*.png"))


@pytest.mark.parametrize(
    ("out", "options", "reason"),
    [
        ("fig.pdf", {"format": "svg"}, "is no svg file"),
        ("out", {"format": "eps"}, "one of png, pdf, svg"),
        ("fig.jpg", {}, "must be a folder, or end in"),
        ("old.pdf", {}, "is a folder"),
        ("fig.pdf", {"width": 234}, "in inches"),
        ("table.tex", {"width": 3}, "for figures"),
        ("out", {"better": "less"}, "higher or lower"),
        ("out", {"metric": "colisions"}, "Did you mean collisions"),
    ],
)
def test_a_request_that_cannot_be_met_writes_nothing(runs, out, options, reason):
    (runs / "old.pdf").mkdir()
    with pytest.raises(UsageError, match=reason):
        compare(runs, runs / out, **options)
    assert sorted(path.name for path in runs.iterdir()) == ["a", "b", "old.pdf"]


def test_methods_differ_without_colour():
    styles = line_styles(map(str, range(40))).values()
    assert len({(style["linestyle"], style["marker"]) for style in styles}) == 40


def test_long_names_stay_inside_the_figure(runs, drawn):
    for i in range(6):
        write_run(runs / str(i), "matrix", "cora", [1, 2], label=f"{i} " + "a long name " * 2 * i)
    options = {f"option_{i}": i for i in range(6)}
    write_run(runs / "c", "lab:Env", "cora", [1, 2], env_options=options)
    compare(runs, runs / "fig.png")
    figure = drawn["fig.png"]
    figure.draw_without_rendering()
    box, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    assert box.x0 >= 0 and box.y0 >= 0 and box.x1 <= width == 3.25 and box.y1 <= height
    assert all(axes.bbox.height / figure.dpi > 1 for axes in figure.axes)


def test_the_table_gives_means_intervals_budgets_and_the_best(runs):
    half = stats.t.interval(0.95, 2, 0, stats.sem([1, 2, 3]))[1]
    table = paper_table(compare(runs))
    spread = rf"{{\scriptsize$\pm {half:.3f}$}}"
    assert rf"matrix & $-6.000$ {spread} & $\mathbf{{2.000}}$ {spread} \\" in table
    assert "Each has 3 seeds of 200 environment steps." in table
    write_run(runs / "c", "matrix", "happo", [2.0001, 2.0001, None], steps=(9, 25_600))
    write_run(runs / "d", "matrix", "coma", [None])
    write_run(runs / "e", "smax/3m", "cora", [1, 2])
    table = paper_table(comparison := compare(runs))
    assert bold(comparison) == ["2.000", "2.000"] and r"\mathbf{2.000}$ \\" in table
    assert r"2 (+1 NaN) $\times$ 25.6k" in table and r"matrix (episode return)$^\dagger$" in table
    assert "& -- & --" in table and "coma on matrix (every seed went NaN)" in table


def test_an_environments_metric_has_a_best_only_if_told_which_way(runs):
    write_run(runs / "c", "smax/3m", "cora", [1, 2])
    unsaid = compare(runs, runs / "t.md", metric="collisions")
    assert unsaid.rows == compare(runs, metric="env/collisions").rows
    assert [(x.final.value, x.area.value) for x in unsaid.rows] == [(-60, -30), (20, 10)]
    assert "cora on smax/3m is left out" in unsaid.omissions[0]
    assert bold(unsaid) == [] and "P(higher final)" in (runs / "t.md").read_text()
    for better, best, chance in (("lower", "-12.00", 1), ("higher", "4.00", 0)):
        comparison = compare(runs, metric="collisions_final", better=better)
        assert bold(comparison) == [best]
        assert "collisions at an episode's end" in paper_table(comparison)
        assert comparison.overall[0].final_improvement.value == chance


@pytest.mark.slow
@pytest.mark.parametrize("points", [0, 9])
def test_the_tables_compile_and_names_stay_text(runs, points):
    needs_program("pdflatex", "texlive-latex-recommended")
    needs_program("pdftotext", "poppler-utils")
    write_run(runs / "c", "matrix", "happo", [1e-5, 2e-5, None], label=MARKUP)
    write_run(runs / "d", "smax/3m", "cora", [1e-5, 2e-5], env_options={"tuned": False})
    write_mava(runs / "e", "Smax", "5m_vs_6m", "rec_qmix", 0, [1.0], [50.0])
    for i in range(points):
        write_run(runs / str(i), "matrix", "coma", [i, 2], clip=0.1 + i)
    compare(runs, runs, format="pdf")

    def compiled(body):
        start = r"\documentclass[twocolumn]{article}\usepackage{booktabs,graphicx}\begin{document}"
        (runs / "paper.tex").write_text(start + body + r"\end{document}")
        return output("pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper", cwd=runs)

    compiled(r"\input{comparison.tex}")
    body = r"\noindent\includegraphics{comparison.pdf}" if points else ""
    compiled(body + r"\input{comparison_table}")
    log = compiled(r"See Table~\ref{tab:comparison}.\input{comparison_table}")
    assert "Overfull" not in log and "undefined" not in log
    text = "".join(output("pdftotext", "-raw", runs / "paper.pdf", "-").split())
    assert all(x in text for x in ("SeeTable1.", "50%&#1{b}\\input", "<i>|--λ", "6.000±2.484"))


def test_a_comparison_prints_as_a_short_table(runs):
    write_run(runs / "c", "matrix", "happo", [1, 2], label="<script>")
    comparison = compare(runs)
    assert str(comparison) == repr(comparison) and len(repr(comparison).splitlines()) == 6
    assert re.search(r"matrix +mappo +episode return +3 +200 +greedy +2\.000", repr(comparison))
    assert "<script>" in ElementTree.fromstring(comparison._repr_html_()).itertext()
    sweep = {"clip": [0.01 * i for i in range(1, 41)]}
    write_run(runs / "d", "matrix", "coma", [[1]] * 40, sweep=sweep)
    printed = repr(compare(runs))
    assert len(printed.splitlines()) < 30 and "first 24 of the 43" in printed
