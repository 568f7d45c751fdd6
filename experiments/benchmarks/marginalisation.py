"""`cora-paper`'s Monte Carlo coalition values on 2s3z against m·K·2 plain passes of the critic."""

import chex
import jax
import jax.numpy as jnp
from jax import Array

from cora_jax import sample_coalitions
from cora_jax.credit import Experience
from cora_jax.credit.paper_critics import MonteCarloQ
from cora_jax.learning.distributions import ActionDistribution
from cora_jax.report.tables import Table
from experiments.benchmarks.programs import trainer_for
from experiments.benchmarks.timing import timed


def run() -> list[Table]:
    trainer = trainer_for("smax/2s3z", "cora-paper", "paper", rollout_steps=20)
    settings, spec, key = trainer.settings, trainer.envs.spec, jax.random.PRNGKey(0)
    critic, draws = MonteCarloQ(spec, settings), settings.mc_samples

    @jax.jit
    def prepare() -> tuple[chex.ArrayTree, Experience, Array]:
        state = trainer.init(key, settings.hyper)
        batch = trainer.update_and_estimate(key, state, trainer.collect(key, state)[1])[1]
        return state.credit.params, batch, sample_coalitions(key, spec.num_agents)

    twins, batch, coalitions = prepare()

    def plain(twins: chex.ArrayTree, batch: Experience) -> Array:
        def one(sample: tuple[Array, ActionDistribution, Array]) -> Array:
            state, policy, actions = sample
            joint = jnp.where(coalitions[:, None], actions, policy.sample(key, (draws,)))
            states = jnp.broadcast_to(state, (*joint.shape[:2], len(state)))
            q = jax.vmap(critic.apply, (0, None, None))(twins, states, policy.encode(joint))
            return jnp.asarray(q).mean(-1)

        samples = batch.states, batch.policy, batch.actions
        flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), samples)
        return jax.lax.map(one, flat, batch_size=2 if jax.default_backend() == "cpu" else 200)

    sets = jnp.broadcast_to(coalitions, (settings.rollout_steps, *coalitions.shape))
    ours = timed(jax.jit(critic.coalition_values), twins, key, batch, sets)[1].cost
    theirs = timed(jax.jit(plain), twins, batch)[1].cost
    square = jnp.ones((1024, 1024))
    peak = 2 * 1024**3 / timed(jax.jit(jnp.matmul), square, square, repeats=10)[1].cost
    samples, width = batch.values.size, settings.hidden_size
    flops = 2 * samples * len(coalitions) * draws * 2 * width * (width + spec.num_agents + 1)
    header = ["µs a sample", "plain passes", "speed-up", "GFLOP/s", "share of a 1024³ matmul's"]
    row = [f"{x / samples * 1e6:,.0f}" for x in (ours, theirs)] + [f"{theirs / ours:.1f}"]
    row += [f"{flops / ours / 1e9:.0f}", f"{flops / ours / peak:.0%}"]
    return [Table(f"Marginalising, m = {len(coalitions)}, K = {draws}", header, [row])]
