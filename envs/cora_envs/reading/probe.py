"""The probe: from the options, what an adapter knows and one random play, to a `Reading`."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

from cora_envs.entities import layout_text, parse_layout
from cora_envs.errors import UsageError
from cora_envs.protocol import EnvSpec
from cora_envs.reading import Reading
from cora_envs.reading.info import InfoReader
from cora_envs.reading.layout import find_layout, may_have_layout
from cora_envs.reading.options import AdapterOptions
from cora_envs.reading.survey import Chunk, Survey
from cora_envs.spaces import Space
from cora_envs.spaces.images import is_board

TRIAL_STEPS = 10_000
"""The most steps that a random episode is given to end."""
_LEAST_STEPS, _MOST_STEPS = 300, 1_000
"""Of play that need not find out how long episodes last."""
_ENDLESS_LIMIT = 1_000
_LEAST_LAID_OUT = 4
"""The entries of two places. A shorter observation is not worth playing for a layout."""
CANCELLING = "the agents' rewards cancel at every step"
_OPPONENT = re.compile(r"adversary|opponent|^eve_\d", re.IGNORECASE)
"""What the particle worlds, and those who follow them, call an agent of the other side."""


class Declared(NamedTuple):
    """What an adapter knows of a simulator without playing it."""

    limit: int | None = None
    """The environment's own step limit."""
    limit_holds: bool = False
    """An attribute such as `max_cycles` is otherwise only a hint, which play puts to the test."""
    overrun: int = 0
    """The steps by which the library's environments may outlast their limit."""
    agent_rewards: bool | None = None
    """Whether the agents' rewards can differ, if that is known."""

    @property
    def leaves_nothing_open(self) -> bool:
        return self.limit_holds and self.agent_rewards is not None


def draft_spec(options: AdapterOptions, **fields: object) -> EnvSpec:
    """The spec under which an environment is played: with all rewards apart, and no early cut."""
    limit = options.max_steps or TRIAL_STEPS + 1
    return EnvSpec(max_steps=limit, agent_rewards=options.draft_rule, **fields)  # type: ignore[arg-type]


def play(
    spec: EnvSpec, draft: Reading, declared: Declared, copies: int, chunks: Iterable[Chunk]
) -> Survey:
    """An episode in each copy, and more if those are too short to show what is rare."""
    found = Survey(spec, draft.agents, copies, episodes=copies)
    most_steps = _LEAST_STEPS if declared.leaves_nothing_open else _MOST_STEPS
    found.play(chunks, _LEAST_STEPS, TRIAL_STEPS if _is_open(spec, declared) else most_steps)
    return found


def conclude(
    spec: EnvSpec,
    draft: Reading,
    options: AdapterOptions,
    declared: Declared,
    found: Survey | None,
    infos: InfoReader,
    say: Callable[[str], None],
) -> Reading:
    """Complete a reading. An option wins over what is declared, and that over what play showed.

    `found` is None if nothing called for play, and `infos` has noted what its infos hold.
    """
    if found and options.probes_sides and not declared.leaves_nothing_open:
        require_one_side(_sides(found), options, say)
    max_steps, own_limit = _limits(options.max_steps, declared, found, say)
    can_differ = len(draft.agents) > 1 and declared.agent_rewards
    if can_differ is None and found:
        # Rewards that were always 0 count as per agent: keeping them apart loses nothing.
        can_differ = found.rewards_differ or not found.rewards_shared
        if not (options.team_reward or found.rewards_differ or found.rewards_shared):
            say(
                "Random play earned nothing, so the agents' rewards are added up. If each is a "
                "copy of the team's, set the option team_reward=mean."
            )
    per_agent = can_differ if options.agent_rewards is None else options.agent_rewards
    rule = options.team_reward or ("sum" if can_differ else "mean")
    is_joined = not per_agent and declared.agent_rewards is not False
    return replace(
        with_play(spec, draft, options.entities, found),
        max_steps=max_steps,
        own_limit=own_limit,
        agent_rewards=rule if per_agent else None,
        team_reward=rule,
        reward=f"only the team's: the {rule} over the agents" if is_joined else "",
        win_key=infos.win_key(options.win_key),
        metrics=infos.names(filter(None, map(str.strip, options.info_keys.split(",")))),
    )


def seeks_layout(spec: EnvSpec, entities: str) -> bool:
    """Whether it is left to play to find one. `entities` is the option."""
    is_long_vector = spec.obs_size >= _LEAST_LAID_OUT and not spec.obs_shape
    return not entities and ((is_long_vector and may_have_layout(spec)) or is_board(spec.obs_shape))


def with_play(spec: EnvSpec, draft: Reading, entities: str, found: Survey | None) -> Reading:
    """The conclusions that hold in our own protocol too: faults, tables and the layout."""
    tables = found.tables() if found else {}
    layout, marker, is_table = None, None, tables.get("obs_is_table")
    if entities and entities.lower() != "none":
        layout = parse_layout(entities, spec)
    elif found and not (found.faults or is_table) and seeks_layout(spec, entities):
        layout = find_layout(spec, found.chunks, next(iter(draft.observations), None))
        marker = found.marker() if spec.obs_shape else None
    elif found and not entities and len(spec.obs_shape) == 2 and is_table:
        # Its rows are entities if they have places. They might also be frames or sensors.
        rows = find_layout(replace(spec, obs_shape=()), found.chunks, Space("box", spec.obs_shape))
        layout = rows if rows and rows.groups[0].position else None
    if layout:
        layout = replace(layout, is_read=True)
        draft = replace(draft, entities=layout, layout=layout_text(layout, spec))
    if found:
        draft = replace(draft, was_played=True, faults=tuple(found.faults), **tables)
    return replace(draft, obs_marker=marker)


def require_one_side(sides: str, options: AdapterOptions, say: Callable[[str], None]) -> None:
    """`sides` says who opposes whom, and is empty if nobody does."""
    if sides and not options.one_team:
        raise UsageError(
            f"This environment is not cooperative: {sides}, and nothing plays the other side. "
            "To train them all on one reward regardless, set the option one_team=true."
        )
    if sides:
        say(f"The team's reward counts both sides: {sides}.")


def against_the_rest(opponents: Iterable[str], agents: int) -> str:
    """The `sides` of a game in which these agents are set apart from the others."""
    listed = list(opponents)
    return f"{', '.join(listed)} play against the rest" if 0 < len(listed) < agents else ""


def declared_limit(holders: Iterable[object], names: Iterable[str]) -> int | None:
    """The first of the attributes `names` that is a positive number on one of the holders."""
    holders = list(holders)
    for value in (getattr(holder, name, None) for name in names for holder in holders):
        if getattr(value, "shape", None) == ():
            value = value.item()  # type: ignore[union-attr]
        if isinstance(value, int | float) and 1 <= value < 2**31 - 1:
            return int(value)
    return None


def _sides(found: Survey) -> str:
    named = against_the_rest(filter(_OPPONENT.search, found.names), len(found.names))
    return named or (CANCELLING if found.rewards_cancel else "")


def _is_open(spec: EnvSpec, declared: Declared) -> bool:
    """Whether play under this draft of the spec has to find out how long episodes last."""
    is_too_long_to_test = (declared.limit or 0) >= TRIAL_STEPS
    return spec.max_steps > TRIAL_STEPS and not (declared.limit_holds or is_too_long_to_test)


def _limits(
    asked: int | None, declared: Declared, found: Survey | None, say: Callable[[str], None]
) -> tuple[int, int | None]:
    """`Reading.max_steps` and `own_limit`."""
    own, longest = declared.limit, found.longest if found else 0
    holds = own is not None and longest <= own + 1  # Many overrun their limit by one.
    if asked:
        if own and holds and asked > max(own + declared.overrun, longest):
            say(
                f"max_steps is {asked:,}, but the environment ends its episodes itself after "
                f"{own:,} steps. For longer ones, raise its own limit when it is built."
            )
        return asked, own
    if own and holds:
        return max(own + declared.overrun, longest), own
    if found and not found.is_complete:
        if not found.faults:  # Those have cut the play short.
            say(
                f"A random episode did not end in {TRIAL_STEPS:,} steps, so episodes are cut at "
                f"{own or _ENDLESS_LIMIT:,}. Choose their length with the option max_steps."
            )
        return own + declared.overrun if own else _ENDLESS_LIMIT, own
    # It ends by itself, and a trained team may last far longer than a random one.
    return TRIAL_STEPS if 10 * longest <= TRIAL_STEPS else 10 * TRIAL_STEPS, None
