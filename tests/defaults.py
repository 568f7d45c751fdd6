"""What a task and a method get by default."""

from cora_jax import Config
from cora_jax.config.resolve import resolve


def default_settings(task, algo, preset=None, given=None):
    return resolve(Config(env=task, algo=algo, preset=preset, settings=given or {})).plan.settings


def default_steps(task):
    return resolve(Config(env=task)).plan.steps
