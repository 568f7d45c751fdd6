"""Where an update of the default CORA goes on 2s3z, and the simulator alone as the ceiling."""

from collections.abc import Callable
from functools import partial

import jax

from cora_envs import make
from cora_envs.batch import open_batch
from cora_envs.reading.random_play import random_rollout
from cora_jax import allocate
from cora_jax.core.coalitions import anchors
from cora_jax.report.tables import Table
from experiments.benchmarks.flops import peak_flops_a_second, product_flops
from experiments.benchmarks.programs import trainer_for
from experiments.benchmarks.timing import Result, timed


def simulator_rate(tuned: bool = True) -> float:
    """The steps of 2s3z in a CPU-second, with random actions and the default batch."""
    settings = trainer_for("smax/2s3z", "mappo").settings
    envs = open_batch(make("smax/2s3z", tuned=tuned), settings.num_envs)
    play = jax.jit(partial(random_rollout, envs, settings.rollout_steps))
    # Idle threads that spin would add CPU time, and flatter any share of this rate.
    seconds = min(timed(play, jax.random.PRNGKey(0), repeats=20)[1])
    return settings.num_envs * settings.rollout_steps / seconds


def run() -> list[Table]:
    trainer, key = trainer_for("smax/2s3z", "cora"), jax.random.PRNGKey(0)
    settings, coalitions = trainer.settings, anchors(trainer.envs.spec.num_agents)
    steps = settings.num_envs * settings.rollout_steps
    seconds: dict[str, float] = {}
    flops: dict[str, int] = {}

    def measure(name: str, function: Callable[..., Result], *args: object) -> Result:
        result, time = timed(jax.jit(function), *args, repeats=20)
        seconds[name], flops[name] = time.cost, product_flops(function, *args)
        return result

    state = jax.jit(trainer.init)(key, settings.hyper)
    rollout = measure("simulator and acting", trainer.collect, key, state)[1]
    batch = measure("value critic", trainer.update_and_estimate, key, state, rollout)[1]
    assign = trainer.rule.assign
    credits = measure("coalition critic", assign, key, state.credit, batch, state.hyper)[1]
    worth = jax.random.normal(key, (*batch.ended.shape, len(coalitions)))
    game = worth, batch.advantages, batch.alive
    measure("QP", lambda each, total, alive: allocate(each, total, coalitions, alive=alive), *game)
    seconds["coalition critic"] -= seconds["QP"]
    measure("PPO", trainer.improve_actors, key, state, trainer.actor_batch(state, batch, credits))

    peak, total = peak_flops_a_second(), sum(seconds.values())
    parts = [
        [
            name,
            f"{time / steps * 1e6:.1f}",
            f"{time / total:.0%}",
            f"{flops[name] / time / peak:.0%}",
        ]
        for name, time in seconds.items()
    ]
    header = ["part", "µs a step", "share", f"share of {peak / 1e9:.0f} GFLOP/s"]
    bare = [[name, f"{simulator_rate(name == 'tuned'):,.0f}"] for name in ("tuned", "stock")]
    return [
        Table("One seed's update, each part compiled alone", header, parts),
        Table("2s3z alone, random actions", ["step", "steps/s"], bare),
    ]
