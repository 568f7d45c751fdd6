"""Training beside teammates that do not learn: scripted ones, or the frozen policy of a run.

python -m examples.teammates
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
from jax import Array

from cora_envs import Env, Observation, Outcome
from cora_jax import Config, load_policy, train
from examples.own_env import Rendezvous, State


class Beside:
    """The first `learners` agents of `env` train. The others take their part of `teammates`."""

    def __init__(
        self, env: Env, learners: int, teammates: Callable[[Array, Observation], Array]
    ) -> None:
        self.env, self.n, self.teammates = env, learners, teammates
        observed, actions = env.spec.obs_sizes[:learners], env.spec.action_sizes[:learners]
        self.spec = replace(env.spec, obs_sizes=observed, action_sizes=actions)

    def reset(self, key: Array) -> State:
        return self.env.reset(key)

    def step(self, key: Array, state: State, actions: Array) -> tuple[State, Outcome]:
        act_key, step_key = jax.random.split(key)
        everybody = self.teammates(act_key, self.env.observe(state))
        return self.env.step(step_key, state, everybody.at[: self.n].set(actions))

    def observe(self, state: State) -> Observation:
        agents, shared, mask, alive = self.env.observe(state)
        return Observation(agents[: self.n], shared, mask[: self.n], alive[: self.n])


def scripted(key: Array, seen: Observation) -> Array:
    """Each agent steps towards what it sees."""
    return 1 + jnp.sign(seen.agents[:, 1]).astype(jnp.int32)


def frozen(folder: Path) -> Callable[[Array, Observation], Array]:
    """A feed-forward policy, acting as it was scored."""
    policy = load_policy(folder)

    def act(key: Array, seen: Observation) -> Array:
        mask = seen.action_mask
        return policy.act(seen.agents, action_mask=mask, key=key, greedy=policy.greedy)[0]

    return act


def main(out: Path = Path("runs/teammates"), steps: int = 100_000) -> dict[str, float]:
    def trained(name: str, env: object) -> float:
        config = Config(env=env, algo="mappo", steps=steps, out=out / name)
        return train(config, resume=True, quiet=True).summary["seeds"][0]["episode_return"]

    return {
        "team": trained("team", Rendezvous()),
        "beside scripted": trained("scripted", Beside(Rendezvous(), 1, scripted)),
        "beside frozen": trained("frozen", Beside(Rendezvous(), 1, frozen(out / "team"))),
    }


if __name__ == "__main__":
    print(main())
