from cora_envs.reading import is_adapted as description_of  # noqa: F401
from cora_envs.reading import reading_of


def agent_names(env):  # type: ignore[no-untyped-def]
    return list(reading_of(env).agents)


def versions_of(env):  # type: ignore[no-untyped-def]
    return dict(reading_of(env).versions)
