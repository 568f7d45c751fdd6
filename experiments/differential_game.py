"""The paper's differential game: curves, and the paths of the policies' means over the reward."""

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

from cora_envs import make
from cora_envs.protocol import EnvSpec
from cora_envs.tasks.games import BOUND, DifferentialGame
from cora_jax import Config
from cora_jax.config.methods import find_method
from cora_jax.config.resolve import resolve
from cora_jax.credit import CreditRule, Experience, Method
from cora_jax.learning import Metrics
from cora_jax.learning.distributions import Gaussian
from cora_jax.report.load import load_seeds
from cora_jax.settings import Hyper, Settings
from experiments.common.drawn_games import GAMES, report_paired, run_on_games
from experiments.common.study import Study, run_script

METHODS = ("cora-paper", "cora-no-std", "mappo", "happo", "optimistic-mappo")
STEPS = 32_000


def logging_means(method: Method) -> Method:
    """The same method, with the two agents' mean actions among its metrics."""

    def rule(spec: EnvSpec, settings: Settings) -> CreditRule:
        inner = method.rule(spec, settings)

        def assign(
            key: Array, state: chex.ArrayTree, batch: Experience, hyper: Hyper
        ) -> tuple[chex.ArrayTree, Array, Metrics]:
            state, credits, metrics = inner.assign(key, state, batch, hyper)
            assert isinstance(batch.policy, Gaussian)
            x, y = BOUND * batch.policy.mean[0, 0, :2, 0].clip(-1, 1)
            return state, credits, metrics | {"mean_x": x, "mean_y": y}

        return CreditRule(inner.init, assign)

    return method._replace(rule=rule)


def plot_paths(study: Study) -> None:
    """Writes a figure with a panel for each of the first six games, and a path for each method."""
    frame = load_seeds([study.out])
    frame = frame[["games" in config["env_options"] for config in frame["config"]]]
    axis, seeds = np.linspace(-BOUND, BOUND, 200), range(study.seed, study.seed + study.seeds)[:6]
    figure = Figure((9, 6.6), layout="constrained")
    for place, seed in enumerate(seeds, 1):
        game = make("differential", seed=seed)
        assert isinstance(game, DifferentialGame)
        panel = figure.add_subplot(2, 3, place, title=f"game {seed}", aspect="equal")
        panel.contourf(
            axis, axis, game.height(jnp.stack(np.meshgrid(axis, axis), -1)), 20, cmap="Greys"
        )
        for colour, (method, own) in enumerate(frame.groupby("method", sort=False)):
            for curves in own["curves"][own["seed"] == seed]:
                x, y = (curves[name].values for name in ("mean_x", "mean_y"))
                panel.plot(x, y, f"C{colour}o-", lw=1, ms=5, markevery=[-1], label=method)
    lines, methods = figure.axes[0].get_legend_handles_labels()
    figure.legend(lines, methods, loc="outside upper center", ncols=5, frameon=False)
    figure.supxlabel("agent 1 (darker: more reward; a dot ends each path)", size="medium")
    figure.supylabel("agent 2", size="medium")
    figure.savefig(path := study.out / "paths.png", dpi=110)
    print(" ", path)


def main() -> None:
    study = Study.from_flags("differential_game", __doc__, ["differential"], METHODS, seeds=GAMES)
    for name in study.methods:
        settings = resolve(Config(env="differential", algo=name, preset="paper")).plan.settings
        algo = logging_means(find_method(name))
        run_on_games(study, "differential", name, STEPS, algo=algo, label=name, settings=settings)
    report_paired(study, "mappo")
    plot_paths(study)


if __name__ == "__main__":
    run_script(main)
