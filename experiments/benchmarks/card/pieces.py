"""The pieces, with the most important first, and the targets of their figures.

The targets for seconds and rates are for an H100.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from experiments.benchmarks.card import measurements as measure
from experiments.benchmarks.card.measurements import HEADLINE, Figures
from experiments.benchmarks.card.runner import Runner


class Target(NamedTuple):
    least: float = -math.inf
    most: float = math.inf

    def is_met(self, figure: float | None) -> bool:
        return figure is not None and self.least <= figure <= self.most

    def __str__(self) -> str:
        return f"at most {self.most:g}" if self.least == -math.inf else f"at least {self.least:g}"


class Measurement(NamedTuple):
    take: Callable[[Runner], Figures]
    targets: Mapping[str, Target] = {}


class Piece(NamedTuple):
    measurements: dict[str, Measurement]
    together: bool = False
    """Measurements that time nothing share the card."""


_WINS = {"win_rate": Target(least=0.95)}
_FITS = {"device_gb": Target(most=18)}
"""JAX's default share of an RTX 4090."""
_SOON = {"train_seconds": Target(most=3), "seconds": Target(most=30)}
_AS_ON_A_CPU = {
    "share_of_the_cpus_progress": Target(least=0.7),
    "most_that_it_may_gain": Target(least=0),  # The top of the 95% interval of card − CPU.
}
_FLEET = "--env=teams/fleet --env-options agents=1024"

_LOOPS_IN_GRAPHS = (
    "--xla_gpu_enable_command_buffer=FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CUDNN,WHILE,CONDITIONAL "
    "--xla_gpu_graph_min_graph_size=1"
)
_UNROLLED = f"{_LOOPS_IN_GRAPHS} --xla_gpu_command_buffer_unroll_loops=true"
_XLA_FLAGS = {
    "no flag": ("", ""),
    "unrolled loops in CUDA graphs": (_UNROLLED, ""),
    "loops in CUDA graphs": (_LOOPS_IN_GRAPHS, ""),
    "active_set": ("", "--solver=active_set"),
    "active_set, unrolled": (_UNROLLED, "--solver=active_set"),
    "deterministic": ("--xla_gpu_deterministic_ops=true", ""),
}
_BATCHES = ((128, 16, 120), (256, 16, 100), (1_024, 16, 60), (1_024, 4, 120), (4_096, 16, 50))
"""Environments, minibatches and updates of 16 steps."""
_WIDTHS = (
    "",
    "--preset=gpu",
    *(
        f"--num-envs={envs} --minibatches={parts} --rollout-steps=16 --steps={16 * envs * updates}"
        for envs, parts, updates in _BATCHES
    ),
)
_LEARNERS = (
    "--env=mpe/simple_spread",
    "--env=mabrax/hopper_3x1 --algo=mappo --steps=2e5",
    _FLEET,
    "--env=gym/Foraging-8x8-2p-3f-v3 --steps=2e5",
)
_LARGEST = (
    "--env=smax/27m_vs_30m",
    "--env=smax/smacv2_20_units",
    _FLEET,
    "--env=mabrax/ant_4x2 --algo=cora-replay",
    "--env=jumanji/con-15x15x23a",
)


def _run(flags: str, targets: Mapping[str, Target] = _FITS) -> Measurement:
    return Measurement(partial(measure.whole_run, flags=flags), targets)


def _rate(flags: str, widths: tuple[int, ...], least: float, agents: int = 1) -> Measurement:
    take = partial(measure.highest_rate, flags=flags, widths=widths, agents=agents)
    return Measurement(take, {"highest": Target(least=least)})


def _ratio(slower: str, quicker: str, most: float) -> Measurement:
    take = partial(measure.time_ratio, slower=slower, quicker=quicker)
    return Measurement(take, {"ratio": Target(most=most)})


def _methods(flags: str, *methods: str) -> Piece:
    return Piece({method: _run(f"{flags} --algo={method}") for method in methods})


PIECES = {
    "headline": Piece(
        {
            "the headline": Measurement(measure.cold_and_warm, _WINS | _SOON | _FITS),
            "killed and resumed": Measurement(
                measure.killed_and_resumed,
                dict.fromkeys(("score", "score_on_a_cpu"), _WINS["win_rate"]),
            ),
            "allocate's reference cases": Measurement(
                measure.reference_cases, {"worst_error": Target(most=1e-5)}
            ),
        }
    ),
    "learning": Piece(
        {
            flags: Measurement(partial(measure.beside_the_cpu, flags=flags), _AS_ON_A_CPU | _FITS)
            for flags in _LEARNERS
        },
        together=True,
    ),
    "flags": Piece(
        {
            name: Measurement(partial(measure.with_xla_flags, xla_flags=xla, flags=ours), _WINS)
            for name, (xla, ours) in _XLA_FLAGS.items()
        }
    ),
    "widths": Piece({x or "default": _run(f"{HEADLINE} {x}", _WINS | _FITS) for x in _WIDTHS}),
    "ratios": Piece(
        {
            "cora over mappo": _ratio("--algo=cora", "--algo=mappo", 1.25),
            "64 seeds over one": _ratio("--seeds=64", "--seeds=1", 3),
            "allocate": Measurement(
                measure.allocation_rate, {"games_a_second": Target(least=20e6)}
            ),
        }
    ),
    "rates": Piece(
        {
            "2s3z": _rate("--env=smax", (4_096, 16_384), 10e6),
            "simple_spread": _rate("--env=mpe/simple_spread", (8_192, 32_768), 30e6),
            "agent-steps of the fleet": _rate(_FLEET, (16, 128), 100e6, agents=1_024),
        }
    ),
    "race": Piece(
        {
            "JaxMARL's MAPPO": Measurement(
                measure.against_jaxmarl,
                {"times_its_steps_a_second": Target(least=5), "times_sooner": Target(least=20)},
            )
        }
    ),
    "memory": Piece(
        {flags: _run(f"{flags} --seeds=8 --steps=4096") for flags in _LARGEST}, together=True
    ),
    **{
        name: _methods(f"--env=smax/{name} --seeds=3", "cora", "mappo")
        for name in ("25m", "27m_vs_30m", "smacv2_20_units")
    },
    # 100 times the default length. The default batch would take 40,000 updates for it.
    **{
        name: _methods(
            f"--env=teams/{name} --seeds=8 --steps=1.28e6 --preset=gpu",
            *("mappo", "team-sum", "cora", "ippo"),
        )
        for name in ("commons", "traffic", "fleet")
    },
}
