"""What a user asks of a study, beside the config that its runs share."""

from dataclasses import dataclass
from typing import Literal, get_type_hints

from cora_envs.errors import UsageError
from cora_envs.values import convert, require_between
from cora_jax.config.request import LIMITS, MAX_MEMBERS, Config

MAX_TRIALS = 10_000


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The budget that each method gets, and the score that picks its winner."""

    trials: int = 64
    """Trials for each method. Default: 64."""
    tuning_seeds: int = 2
    """The seeds that each trial trains. Default: 2."""
    tuning_seed: int = 100
    """The first of them. Default: 100."""
    batch: int | None = None
    """Trials that train side by side. Default: 16, or 4 on bridged tasks and if shapes vary."""
    score: Literal["final", "area"] = "final"
    """The final evaluation, which is the default, or the mean of the training curve."""
    metric: str | None = None
    """episode_return, win_rate or one of the task's own. Default: win rate, if there is one."""
    better: Literal["higher", "lower"] | None = None
    """Which way the metric is better. Default: higher; a task's own metric has no default."""

    def __post_init__(self) -> None:
        limits = {"trials": (1, MAX_TRIALS)} | {f"tuning_{name}": x for name, x in LIMITS.items()}
        for name, kind in TUNING_TYPES.items():
            value = convert(name, getattr(self, name), kind, *limits.get(name, ()))
            object.__setattr__(self, name, value)
        require_between("batch", self.batch, 1, MAX_MEMBERS // self.tuning_seeds)

    @property
    def minimize(self) -> bool:
        return self.better == "lower"

    @property
    def seeds(self) -> range:
        return range(self.tuning_seed, self.tuning_seed + self.tuning_seeds)

    def require_fresh_seeds(self, config: Config) -> None:
        """A score on a seed that helped to pick the winner would be too high."""
        reported = range(config.seed, config.seed + config.seeds)
        if max(reported.start, self.seeds.start) < min(reported.stop, self.seeds.stop):
            raise UsageError(
                f"The winners would be reported on {seeds_text(reported)} and picked on "
                f"{seeds_text(self.seeds)}. These must not overlap: set tuning_seed to "
                f"{reported.stop} or more."
            )


TUNING_TYPES = get_type_hints(Tuning)


def seeds_text(seeds: range) -> str:
    return f"seed {seeds[0]}" if len(seeds) == 1 else f"seeds {seeds[0]} to {seeds[-1]}"
