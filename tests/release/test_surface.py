"""What the user docs show may grow, but never go or narrow."""

import pytest

from tests.release import surface
from tests.release.recorded import RECORDS

RELEASED = RECORDS[max(RECORDS)]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def narrowings(old, new):
    """The ways in which a call that fitted `old` fails or changes its meaning under `new`."""
    places = {name: place for place, (name, _, _) in enumerate(new)}
    faults = [
        f"{name} is required"
        for name, kind, default in new
        if default is None and not kind.startswith("VAR") and name not in [x[0] for x in old]
    ]
    for place, (name, kind, default) in enumerate(old):
        if name not in places:
            faults.append(f"{name} is gone")
            continue
        _, new_kind, new_default = new[places[name]]
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            faults.append(f"{name} is {new_kind}")
        if kind in POSITIONAL and places[name] != place:
            faults.append(f"{name} has moved")
        if default not in (None, new_default):
            faults.append(f"{name} defaults to {new_default}")
    return faults


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (lambda a, b=1, c=2, *, d=3, **more: 0, []),
        (lambda a, c=2, b=1, *, d=3: 0, ["b has moved"]),
        (lambda a, b=2, *, e: 0, ["e is required", "b defaults to 2", "d is gone"]),
        (lambda a, *, b=1, d=3: 0, ["b is KEYWORD_ONLY"]),
    ],
)
def test_narrowing_is_noticed(changed, expected):
    old = surface.parameters(lambda a, b=1, *, d=3: 0)
    assert narrowings(old, surface.parameters(changed)) == expected


def test_no_name_goes_or_narrows():
    now = surface.signatures()
    faults = {name: narrowings(old, now[name]) for name, old in RELEASED["signatures"].items()}
    # These follow the run's own way of acting, which for a run of 0.3.0 is greedy.
    follows_run = {
        f"cora_jax:{name}": ["greedy defaults to None"] for name in ("evaluate", "render")
    }
    assert {name: found for name, found in faults.items() if found} == follows_run


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_no_flag_goes(command):
    assert set(RELEASED["commands"][command]) <= set(surface.command_flags(command))


def test_no_task_or_method_goes():
    for kind, names in surface.choices().items():
        assert set(RELEASED["choices"][kind]) <= set(names)


def test_no_range_narrows():
    now = surface.ranges()
    for name, (low, high) in RELEASED["ranges"].items():
        assert now[name][0] <= low and high <= now[name][1], name


@pytest.mark.slow
def test_the_tasks_and_the_rules_keep_their_arrays_in_a_checkpoint():
    assert surface.array_names() == RELEASED["arrays"]
