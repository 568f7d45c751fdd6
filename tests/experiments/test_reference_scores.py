import json

import pytest

from experiments.common.records import is_of_0_3_0
from experiments.reference_scores import DATA, METHODS, PAGE, _size_text, read_records, with_table
from tests.experiments.published import assert_defaults


def test_the_page_shows_the_data():
    page = PAGE.read_text("utf-8")
    assert "| `smax/3m` |" in page
    assert with_table(page.replace("| `smax/3m` |", "| `stale` |")) == page


@pytest.mark.slow
def test_the_data_is_of_todays_defaults_unless_it_is_marked():
    records = [json.loads(file.read_text("utf-8")) for file in DATA.glob("*.json")]
    assert max(seed for record in records for seed in record["seeds"]) < 100  # Not for tuning.
    configs = [record["config"] for record in records if not is_of_0_3_0(record)]
    assert configs
    for config in configs:
        assert_defaults(config["env"], config["env_options"], config["algo"], config)


def test_the_defaults_of_2s_vs_1sc_win_in_every_recorded_seed():
    records = read_records("smax/2s_vs_1sc")
    assert all(min(records[method]["final"]) > 0.95 for method in METHODS)


def test_a_run_below_the_default_length_is_marked_as_short():
    def size(steps):
        return _size_text({"seeds": [0, 1], "config": {"env": "smax/8m", "steps": steps}})

    assert (size(1_000_000), size(60_000)) == ("2 × 1M", "2 × 60k (short)")
