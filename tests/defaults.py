"""What a task and a method get by default."""

from cora_jax import Config
from cora_jax.config.resolve import resolve


def default_settings(task, algo, preset=None, given=None, spec=None):
    config = Config(env=task, algo=algo, preset=preset, settings=given or {})
    return resolve(config, spec).plan.settings
