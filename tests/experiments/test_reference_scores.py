import json

from experiments.reference_scores import DATA, METHODS, PAGE, _size_text, read_records, with_table
from tests.defaults import default_settings, default_steps
from tests.experiments.published import stale_settings


def test_the_page_shows_the_data():
    page = PAGE.read_text("utf-8")
    assert "| `smax/3m` |" in page
    assert with_table(page.replace("| `smax/3m` |", "| `stale` |")) == page


def test_the_data_is_of_todays_defaults():
    records = [json.loads(file.read_text("utf-8")) for file in DATA.glob("*.json")]
    assert records
    for record in records:
        config = record["config"]
        defaults = vars(default_settings(config["env"], config["algo"], None))
        assert not stale_settings(config, defaults), config["env"]
        assert config["steps"] <= default_steps(config["env"]), config["env"]
        assert max(record["seeds"]) < 100  # Those from 100 are for tuning.


def test_the_defaults_of_2s_vs_1sc_win_in_every_recorded_seed():
    records = read_records("smax/2s_vs_1sc")
    assert all(min(records[method]["final"]) > 0.95 for method in METHODS)


def test_a_run_below_the_default_length_is_marked_as_short():
    def size(steps):
        return _size_text({"seeds": [0, 1], "config": {"env": "smax/8m", "steps": steps}})

    assert (size(1_000_000), size(60_000)) == ("2 × 1M", "2 × 60k (short)")


def test_a_setting_that_a_record_lacks_or_changes_is_stale():
    assert not stale_settings({"clip": 0.2}, {"clip": 0.2, "muon": False})
    assert stale_settings({"clip": 0.3}, {"clip": 0.2}) == ["clip"]
    assert stale_settings({}, {"clip": 0.3}) == ["clip"]
    assert stale_settings({}, {"muon": True}) == ["muon"]
