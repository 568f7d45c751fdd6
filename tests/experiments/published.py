"""Comparing the config of a published score with today's defaults."""

import functools
import re

from cora_envs import make
from cora_jax.store.migrations import upgraded_stored_config
from tests.defaults import default_settings
from tests.extras import needs

_EXTRAS = {"jumanji": "jumanji", "pettingzoo": "pettingzoo", "sumo": "sumo_rl"}


def stale_settings(config, defaults):
    """The names of the settings that the run of `config` had at another value than the default."""
    recorded = upgraded_stored_config(config)
    return [name for name in defaults if recorded[name] != defaults[name]]


@functools.cache
def _spec(task, **options):
    if (family := re.split("[/.]", task)[0]) in _EXTRAS:
        needs(_EXTRAS[family], family)
    return make(task, **options).spec


def assert_defaults(task, options, algo, recorded):
    spec = _spec(task, **options)
    stale = set(stale_settings(recorded, vars(default_settings(task, algo, spec=spec))))
    if algo != "cora" or not spec.agent_rewards:
        stale.discard("tax")
    if not spec.obs_shape:
        stale.discard("boards")
    if not spec.entities:
        stale.discard("entity_queries")
    assert not stale, (task, algo)
