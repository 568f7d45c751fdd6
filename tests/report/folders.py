"""Run folders and marl-eval files with known scores, made without training."""

import json
import runpy
from importlib import metadata

from cora_jax.config.request import Config

# Run as a file, since its package imports Neptune's client.
_LOGGER = metadata.distribution("id-marl-eval").locate_file("marl_eval/json_tools/json_logger.py")
JsonLogger = runpy.run_path(str(_LOGGER))["JsonLogger"]


def write_run(folder, env, algo, finals, seed=0, steps=(100, 200), own=None, **options):
    """A seed's curve is 0 at the first log point, and its final score from then on.

    With a sweep of one setting, `finals` has a list for each value. `own` maps the names of an
    environment's metrics to their multiples of the return.
    """
    folder.mkdir(parents=True)
    sweep = options.get("sweep", {})
    points = [{name: value} for name, values in sweep.items() for value in values]
    factors = {"episode_return": 1, "win_rate": 0.1 if env.startswith("smax") else None}
    factors |= {f"env/{name}": factor for name, factor in (own or {}).items()}

    def metrics(x):
        return {k: None if None in (x, f) else round(x * f, 12) for k, f in factors.items()}

    scores = [
        {"seed": seed + i, **metrics(x), "sweep": point}
        for point, seeds in zip(points or [{}], finals if sweep else [finals], strict=True)
        for i, x in enumerate(seeds)
    ]
    lines = [["seed", "env_steps", *factors, *(f"sweep_{name}" for name in sweep)]]
    for at in steps:
        for score in scores:
            values = metrics((score["episode_return"] or 0) * (at > steps[0])).values()
            lines.append([score["seed"], at, *values, *score["sweep"].values()])
    summary = {"format_version": 1, "env": env, "algo": algo, "env_steps": steps[-1]}
    config = Config.from_flat({"env": env, "algo": algo, **options}).flat()
    summary |= {"optimum": None, "train_seconds": 12.0, "seeds": scores, "config": config}
    (folder / "summary.json").write_text(json.dumps(summary))
    rows = (",".join("" if x is None else str(x) for x in line) + "\n" for line in lines)
    (folder / "metrics.csv").write_text("".join(rows))
    (folder / "config.yaml").touch()


def choose_sampled(folder, bonus):
    """Makes a run one that played both ways, and chose the sampled one, which scored more."""
    summary = json.loads((folder / "summary.json").read_text())
    sampled = [x | {"episode_return": x["episode_return"] + bonus} for x in summary["seeds"]]
    summary["by_acting"] = {"greedy": summary["seeds"], "sampled": sampled}
    (folder / "summary.json").write_text(
        json.dumps(summary | {"acting": "sampled", "seeds": sampled})
    )


def write_mava(folder, env, task, method, seed, returns, percent=None):
    """Logs an evaluation every 100 steps, with the calls that Mava makes to marl-eval's logger."""
    logger = JsonLogger(str(folder), method, task, env, seed)
    for i, value in enumerate(returns):
        logger.write(100 * (i + 1), "steps_per_second", 5e4, i)
        logger.write(100 * (i + 1), "mean_episode_return", value, i)
        if percent:
            logger.write(100 * (i + 1), "win_rate", percent[i], i)
    logger.write(100 * len(returns), "mean_episode_return", 999.0, len(returns) - 1, True)
    return folder / "metrics.json"


def write_benchmarl(folder, task, method, seed, episodes):
    """`episodes` has the returns by the frames so far. The best is the absolute metric."""
    names, best = ("agents_return", "return"), max(map(max, episodes.values()))
    run = {"absolute_metrics": {name: [best] for name in names}}
    for frames, returns in episodes.items():
        run[f"step_{frames // 100}"] = {"step_count": frames, **dict.fromkeys(names, returns)}
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{method}_{task}_mlp__{seed}.json"
    path.write_text(json.dumps({"vmas": {task: {method: {f"seed_{seed}": run}}}}, indent=4))
    return path
