"""Our MAPPO against Mava's feed-forward MAPPO on LevelBasedForaging, each from a cold start."""

import re
import subprocess
import sys
import time
from pathlib import Path

from cora_jax.report.tables import Table
from experiments.benchmarks.race import PLAIN, Point, empty_cache, steps_a_second, watch

SCENARIO = "2s-8x8-2p-2f-coop"
WINDOW = 102_400
"""The steps over which a return is taken: 25 of Mava's updates."""
_MOST_STEPS = 4_096_000
_OUR_STEPS = 1_900_000
"""The last log point but one of our default run."""
_OURS = [sys.executable, "-m", "cora_jax", "train", f"--env=jumanji/lbf-{SCENARIO}", "--algo=mappo"]
_LIKE_MAVA = (
    *PLAIN,
    *("--num-envs=32", "--rollout-steps=128", "--epochs=4", "--minibatches=2"),
    *("--hidden-size=128", "--actor-lr=2e-3", "--critic-lr=4e-3", "--entropy=0.01"),
)


def mavas_curve(python: Path) -> list[Point]:
    """Runs Mava with its defaults, but few evaluations, and reads its console's log."""
    where = [str(python), "-c", "import mava; print(mava.__path__[0])"]
    package = Path(subprocess.check_output(where, text=True).strip())
    command = [str(python.absolute()), str(package / "systems/ppo/anakin/ff_mappo.py"), "env=lbf"]
    command += [f"env/scenario={SCENARIO}", f"arch.num_evaluation={_MOST_STEPS // WINDOW}"]
    command += ["arch.absolute_metric=False"]
    points: list[Point] = []
    lines, steps, start = [], 0, time.monotonic()
    with subprocess.Popen(
        command, cwd=package.parent, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        for line in process.stdout or ():
            lines.append(line)
            if found := re.search(r"MISC - Timestep: (\d+)", line):
                steps = int(found[1])
            elif found := re.search(r"ACTOR - .*Episode return mean: (\S+)", line):
                points.append(Point(time.monotonic() - start, steps, float(found[1])))
    if process.returncode or not points:
        raise RuntimeError(f"{command} logged no return, or failed:\n{''.join(lines[-20:])}")
    return points


def run(python: Path | None) -> list[Table]:
    """`python` is the interpreter of an environment that has Mava's checkout installed."""
    if python is None:
        return [Table("Against Mava", ["not run"], [["It needs --mava PYTHON."]])]
    theirs = mavas_curve(python)
    goal = theirs[-1].score

    def row(name: str, points: list[Point]) -> list[str]:
        first = next((point for point in points if point.score >= goal), None)
        last = first or points[-1]
        reached = [f"{last.seconds:.0f}" if first else f"only {last.score:.3f}", f"{last.steps:,}"]
        return [name, f"{steps_a_second(points):,.0f}", *reached]

    def at_goal(points: list[Point]) -> bool:
        return len(points) > 1 and (points[-1].score >= goal or points[-1].steps >= _OUR_STEPS)

    rows = [row("Mava's ff_mappo.py", theirs)]
    ours = [*_OURS, f"--log-every={WINDOW}"]
    for seed in range(3):
        with empty_cache() as cache:
            points = watch([*ours, f"--seed={seed}"], at_goal, cache, "episode_return")
        rows.append(row(f"our mappo, seed {seed}", points))
    with empty_cache() as cache:
        points = watch([*ours, *_LIKE_MAVA], lambda x: len(x) > 7, cache, "episode_return")
    rows.append(row("our mappo with its network, batch and epochs", points))
    header = ["trainer", "steps/s", f"seconds to Mava's final return of {goal:.2f}", "steps"]
    return [Table(f"One seed on {SCENARIO}, cold start included", header, rows)]
