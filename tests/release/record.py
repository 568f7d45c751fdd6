"""Records what a release's users rely on. From the root of a checkout of that release:

    python -m tests.release.record tests/release/VERSION

Nothing that it wrote is ever edited: `0.1.0` is from commit eff6013, and `0.2.0` from eef62e5.
Each record names the runs that it holds, so `RUNS` may change from one release to the next.
"""

import json
import sys
from pathlib import Path

import jax
import numpy as np

from cora_envs import make
from cora_envs.reading.random_play import play_randomly
from cora_jax import load_policy
from cora_jax.cli import run_command
from tests.release import surface

SMALL = "--num-envs 4 --rollout-steps 16 --hidden-size 8 --epochs 1 --minibatches 1 --devices 1"
RUNS = {
    "entities": f"--env smax/3m {SMALL} --entity-size 4 --steps 256 --eval-episodes 4 "
    "--eval-every 64",
    "particles": f"--env mpe/simple_reference {SMALL} --entity-size 4 --steps 256 "
    "--eval-episodes 4",
    "replay": f"--env mpe --env-options continuous=true --algo cora-replay {SMALL} "
    "--entity-size 4 --buffer-size 128 --replay-steps 2 --replay-batch 16 --min-std 0.4 "
    "--steps 256 --eval-episodes 4 --eval-every 64",
    "sweep": f"--env matrix --algo mappo --recurrent {SMALL} --seeds 2 "
    "--sweep actor_lr=0.01,0.1 --steps 256 --eval-episodes 4",
}
COMMANDS = ("train", "resume", "eval", "render", "explain", "export", "compare", "check", "list")


def acted(policy, obs, masks):
    """Greedy and sampled actions, and the memory, over observations [time, env, agent, size]."""

    def step(memory, inputs):
        obs, mask, key = inputs
        sampled = policy.act(obs, memory, action_mask=mask, key=key)[0]
        greedy, memory = policy.act(obs, memory, action_mask=mask)
        return memory, {"greedy": greedy, "sampled": sampled, "memory": memory}

    keys = jax.random.split(jax.random.PRNGKey(0), len(obs))
    return jax.lax.scan(step, policy.initial_memory(obs.shape[1:2]), (obs, masks, keys))[1]


def last_policy(folder, best=False):
    """Of the run's last member."""
    last = json.loads((folder / "summary.json").read_text())["seeds"][-1]
    return load_policy(folder, last["seed"], last["sweep"], best=best)


def record_run(folder, flags):
    assert run_command(["train", *flags.split(), "--out", str(folder)]) == 0
    for name in ("curves.png", ".lock"):
        (folder / name).unlink(missing_ok=True)
    for marker in folder.rglob("commit_success.txt"):  # It holds the folder's path.
        marker.write_text("Checkpoint commit was successful")
    config = json.loads((folder / "summary.json").read_text())["config"]
    observation = play_randomly(make(config["env"], **config["env_options"]), 2, 10).observation
    actions = acted(last_policy(folder), observation.agents, observation.action_mask)
    if config["eval_every"]:
        best = acted(last_policy(folder, best=True), observation.agents, observation.action_mask)
        actions |= {f"best_{name}": values for name, values in best.items()}
    np.savez_compressed(
        folder.with_suffix(".npz"), obs=observation.agents, masks=observation.action_mask, **actions
    )


def main(out):
    out.mkdir(parents=True)
    for name, flags in RUNS.items():
        record_run(out / name, flags)
    scripts = [
        ".".join(path.with_suffix("").parts).removesuffix(".__main__")
        for path in sorted(Path("experiments").rglob("*.py"))
        if '__name__ == "__main__"' in path.read_text()
    ]
    record = {
        "runs": RUNS,
        "signatures": surface.signatures(),
        "commands": {
            c: surface.command_flags(c) for c in ("cora", *(f"cora {c}" for c in COMMANDS))
        },
        "scripts": {name: surface.flags_in(surface.script_help(name)) for name in scripts},
        "choices": surface.choices(),
        "ranges": surface.ranges(),
        "arrays": surface.array_names(),
    }
    # An entry to a line, to be read.
    parts = (
        f'"{name}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items())
        + "\n}"
        for name, part in record.items()
    )
    (out / "record.json").write_text("{" + ",\n".join(parts) + "}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
