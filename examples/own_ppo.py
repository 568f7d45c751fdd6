"""A plain IPPO on the commons, and the lines that give it CORA's credit.

Each of 64 fishers learns from its own catch, so IPPO over-fishes. Apart from the task, only the
lines marked "CORA" use cora-jax. Run it with `python examples/own_ppo.py`.
"""

from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from flax.training.train_state import TrainState
from jax import Array

from cora_envs.tasks.teams.commons import STEPS, Commons
from cora_jax import coalition_credit

ENVS, UPDATES, EPOCHS = 1, 300, 4
GAMMA, GAE_LAMBDA, CLIP, ENTROPY, LEARNING_RATE = 0.98, 0.95, 0.2, 0.05, 5e-3
ENV = Commons(agents=64)
CREDIT = coalition_credit(ENV.spec.num_agents, ENV.spec.obs_size, ENV.spec.action_size)  # CORA


class ActorCritic(nn.Module):
    @nn.compact
    def __call__(self, obs: Array) -> tuple[Array, Array]:
        """Each agent's logits and value, from its own observation."""
        actor, critic = (nn.relu(nn.Dense(32)(obs)) for _ in range(2))
        logits = nn.Dense(ENV.spec.action_size, kernel_init=nn.initializers.zeros)(actor)
        return logits, nn.Dense(1)(critic)[..., 0]


class Steps(NamedTuple):
    """Arrays [time, env, agent, ...]."""

    obs: Array
    actions: Array
    logits: Array
    rewards: Array
    values: Array
    td_errors: Array
    neighbours: Array


def play_episode(learner: TrainState, key: Array) -> Steps:
    """The episode ends by its time limit, so the last step bootstraps like any other."""

    def step(state: Any, keys: Array) -> tuple[Any, Steps]:
        obs = ENV.observe(state).agents
        logits, values = learner.apply_fn(learner.params, obs)
        actions = jax.random.categorical(keys[0], logits)
        reached, _, rewards = ENV.step_agents(keys[1], state, actions)
        next_values = learner.apply_fn(learner.params, ENV.observe(reached).agents)[1]
        errors = rewards + GAMMA * next_values - values
        return reached, Steps(obs, actions, logits, rewards, values, errors, ENV.neighbours(state))

    keys = jax.random.split(key, (STEPS + 1, 2))
    return jax.lax.scan(step, ENV.reset(keys[0, 0]), keys[1:])[1]


def gae(td_errors: Array) -> Array:
    def earlier(later: Array, error: Array) -> tuple[Array, Array]:
        return (error + GAMMA * GAE_LAMBDA * later,) * 2

    return jax.lax.scan(earlier, jnp.zeros_like(td_errors[0]), td_errors, reverse=True)[1]


def improve(learner: TrainState, steps: Steps, advantages: Array, returns: Array) -> TrainState:
    """PPO's clipped objective, with an entropy bonus and the value's regression."""
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    taken = jax.nn.one_hot(steps.actions, ENV.spec.action_size)

    def loss(params: Any) -> Array:
        logits, values = learner.apply_fn(params, steps.obs)
        log_probs = jax.nn.log_softmax(logits)
        ratio = jnp.exp((taken * (log_probs - jax.nn.log_softmax(steps.logits))).sum(-1))
        gain = jnp.minimum(ratio * advantages, ratio.clip(1 - CLIP, 1 + CLIP) * advantages)
        entropy = -(jnp.exp(log_probs) * log_probs).sum(-1)
        return ((values - returns) ** 2 - gain - ENTROPY * entropy).mean()

    for _ in range(EPOCHS):
        learner = learner.apply_gradients(grads=jax.grad(loss)(learner.params))
    return learner


def update(with_cora: bool, carry: tuple[TrainState, Any], key: Array) -> tuple[Any, Array]:
    (learner, credit_state), keys = carry, jax.random.split(key, 1 + ENVS)
    steps = jax.vmap(play_episode, (None, 0), 1)(learner, keys[1:])
    advantages = gae(steps.td_errors)
    returns = steps.values + advantages  # The value still learns from the agent's own rewards.
    if with_cora:  # CORA
        credit_state, advantages, _ = CREDIT.update(
            keys[0],
            credit_state,
            obs=steps.obs,
            actions=steps.actions,
            logits=steps.logits,
            neighbours=steps.neighbours,
            td_errors=steps.td_errors,
            advantages=advantages,
            ended=jnp.zeros((STEPS, ENVS), bool).at[-1].set(True),
            gamma=GAMMA,
            gae_lambda=GAE_LAMBDA,
        )
    learner = improve(learner, steps, advantages, returns)
    return (learner, credit_state), steps.rewards.sum(0).mean()


@partial(jax.jit, static_argnums=1)
def train(key: Array, with_cora: bool) -> Array:
    """An agent's mean return in each update."""
    network, keys = ActorCritic(), jax.random.split(key, 2 + UPDATES)
    params = network.init(keys[0], jnp.zeros(ENV.spec.obs_size))
    learner = TrainState.create(apply_fn=network.apply, params=params, tx=optax.adam(LEARNING_RATE))
    credit_state = CREDIT.init(keys[1])  # CORA
    return jax.lax.scan(partial(update, with_cora), (learner, credit_state), keys[2:])[1]


if __name__ == "__main__":
    for name, with_cora in (("IPPO", False), ("IPPO with CORA's credit", True)):
        curve = train(jax.random.PRNGKey(0), with_cora)
        print(f"{name}: a return of {curve[-UPDATES // 10 :].mean():.1f} in the last tenth.")
