"""Records what a release's users rely on. From the root of a checkout of that release:

    python -m tests.release.record tests/release/VERSION

The folders are never edited: `0.1.0` is from commit eff6013, `0.2.0` from eef62e5, and `0.3.0` from
4c5dc6f. Only the newest record keeps its signatures and flags, which include the earlier ones.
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
SHORT = f"{SMALL} --steps 256 --eval-episodes 4"
RUNS = {
    "entities": f"--env smax/3m {SHORT} --entity-size 4 --eval-every 64",
    "local": f"--env teams/commons --env-options agents=16 {SHORT} --eval-every 64",
    "learnt": f"--env teams/commons --env-options agents=16 neighbours=false {SHORT}",
    "grid": f"--env jaxmarl/overcooked --env-options max_steps=20 {SHORT}",
}
GROUPS = {
    "sweep": f"train --env matrix --algo mappo {SHORT} --sweep depth=1,2 actor_lr=0.01,0.1",
    "study": f"tune --env matrix --algo mappo {SHORT} --trials 4 --batch 2 --seeds 2",
}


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


def tidy(folder):
    for name in ("curves.png", ".lock"):
        for path in folder.rglob(name):
            path.unlink()
    for marker in folder.rglob("commit_success.txt"):  # It holds the folder's path.
        marker.write_text("Checkpoint commit was successful")


def record_run(folder, flags):
    assert run_command(["train", *flags.split(), "--out", str(folder)]) == 0
    tidy(folder)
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
    for name, command in GROUPS.items():
        assert run_command([*command.split(), "--out", str(out / name)]) == 0
        tidy(out / name)
    commands = ["cora", *(f"cora {name}" for name in surface.COMMANDS.split())]
    record = {
        "runs": RUNS,
        "groups": GROUPS,
        "signatures": surface.signatures(),
        "commands": {command: surface.command_flags(command) for command in commands},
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
