"""The updates that are counted."""

from typing import NamedTuple, Self

from cora_envs.errors import unknown_name
from cora_envs.values import clean_name, convert
from cora_jax.config.request import SETTING_TYPES
from cora_jax.ppo.trainer import Trainer
from cora_jax.settings import SettingValue
from experiments.benchmarks.programs import Preset, trainer_for


class Case(NamedTuple):
    """A task and a method, with the settings that differ from their defaults."""

    task: str
    algo: str = "cora"
    changes: tuple[tuple[str, SettingValue], ...] = ()
    preset: Preset = None

    @property
    def name(self) -> str:
        changes = [*self.changes, ("preset", self.preset)] if self.preset else self.changes
        return " ".join([self.task, self.algo, *(f"{k}={v}" for k, v in changes)])

    def changed(self, *words: str) -> Self:
        """The same case with more settings, each given as NAME=VALUE."""
        return self._replace(changes=tuple((dict(self.changes) | dict(map(_read, words))).items()))

    def trainer(self) -> Trainer:
        return trainer_for(self.task, self.algo, self.preset, **dict(self.changes))


def _read(word: str) -> tuple[str, SettingValue]:
    name, _, text = word.partition("=")
    if (name := clean_name(name)) not in SETTING_TYPES:
        raise unknown_name("setting", name, SETTING_TYPES)
    return name, convert(name, text, SETTING_TYPES[name])


HEADLINE = Case("smax/2s3z")
CASES = (
    HEADLINE,
    HEADLINE.changed("solver=active_set"),
    Case("smax/2s3z", "cora-paper"),
    Case("smax/27m_vs_30m"),
    Case("teams/commons agents=256"),
    Case("teams/fleet agents=256"),
    Case("mabrax/halfcheetah_6x1"),
    Case("mabrax/halfcheetah_6x1", "cora-replay"),
)
