import pytest
from matplotlib import font_manager
from matplotlib.figure import Figure

from cora_jax.report import figures
from cora_jax.report.figures import save_figure

pytestmark = pytest.mark.filterwarnings("error:Glyph")


@pytest.fixture(autouse=True)
def _only_matplotlibs_own_fonts(monkeypatch):
    monkeypatch.setattr(font_manager, "get_font_names", lambda: ["DejaVu Sans", "STIXGeneral"])
    yield
    figures._warn_once.cache_clear()


def drawn(name, path):
    figure = Figure((2, 1))
    figure.add_subplot().set_yticks([0.5], [name])
    text = figure.text(0, 0.5, name)
    save_figure(figure, path)
    return text, path.read_bytes()


def test_names_that_no_font_has_stay_distinct_and_are_announced(tmp_path, capsys):
    (text, one), (_, other) = (drawn(name, tmp_path / "a.png") for name in ("基线 é", "方法 é"))
    assert one != other and text.get_text() == "<57FA><7EBF> é"
    assert "No installed font can draw all of '基线 é'" in capsys.readouterr().err


def test_another_installed_font_draws_what_the_default_lacks(tmp_path, capsys):
    text, _ = drawn("の", tmp_path / "a.png")
    assert text.get_text() == "の" and "STIXGeneral" in text.get_fontfamily()
    assert not capsys.readouterr().err
