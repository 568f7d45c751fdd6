from xml.etree import ElementTree

from cora_jax.report.tables import Table, score_table

MARKUP = "<b>[red]&$x$"
TABLE = Table(f"title {MARKUP}", ["name", MARKUP], [[MARKUP, "1"], ["b", "22"]], f"note {MARKUP}")


def test_plain_text_is_aligned_and_keeps_markup_as_text(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    title, header, _, first, second, note = TABLE.text().splitlines()
    assert (title, note) == (TABLE.title, TABLE.note)
    assert [line.split() for line in (header, first, second)] == [TABLE.header, *TABLE.rows]
    assert header.index(MARKUP) == first.index("1") == second.index("22")


def test_html_keeps_markup_as_text():
    texts = list(ElementTree.fromstring(TABLE.html()).itertext())
    assert texts == [TABLE.title, *TABLE.header, *TABLE.rows[0], *TABLE.rows[1], TABLE.note]


def test_a_runs_table_has_the_other_ways_of_acting_beside_its_score():
    def scores(returns, wins):
        shared = {"episodes": 1, "sweep": {}, "win_rate": wins}
        return [{"seed": i, "episode_return": x, **shared} for i, x in enumerate(returns)]

    beside = {"greedy": scores([1, 2, 50], 0.25), "random": scores([-4, None, -2], None)}
    table = score_table("Sampled", scores([5, 7, None], None), beside)
    assert table.header == ["seed", "episode return", "greedy return", "random return"]
    assert [row[2:] for row in table.rows] == [
        ["1.000 (25% won)", "-4.000"],
        ["2.000 (25% won)", ""],
        ["", ""],
        ["1.500 (25% won)", ""],
    ]
