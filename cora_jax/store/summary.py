"""A finished run: its scores, summary.json, and the tables that go with them."""

import platform
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cora_envs.errors import UsageError, warn
from cora_envs.identity import identity_of
from cora_envs.metrics import is_metric_column, metric_columns
from cora_envs.protocol import EnvSpec
from cora_jax import __version__
from cora_jax.config.plan import Member, in_one_spelling
from cora_jax.config.request import SOURCES, is_object_name
from cora_jax.store import migrations
from cora_jax.store.evaluations import WAYS, better_way, final_point
from cora_jax.store.files import FORMAT_VERSION, CutShortError, Json, is_cut_short
from cora_jax.store.folder import RunFolder
from cora_jax.store.history import History
from cora_jax.store.metrics_csv import SCORES, Columns, csv_text, read_columns, read_frame

_PACKAGES = ("jax", "jaxlib", "flax", "optax", "jaxmarl", "brax", "numpy")
_SHOWN_DIGITS = 8
_END_OF_PNG = b"IEND\xaeB`\x82"

MemberScore = Json
"""One entry of a summary's `seeds`, as JSON holds it."""


class StoredMember(NamedTuple):
    """What a finished run holds of one seed at one point of its sweep."""

    seed: int
    point: tuple[float, ...]
    config: Json
    """The run's config in one spelling, with the sweep's values and the method's options in place.

    `env_object`, `algo_object` and `network_object` tell apart Python objects of one name.
    """
    optimum: float | None
    acting: str
    """The way of acting that the run is scored by."""
    finals: dict[str, dict[str, float]]
    """The final scores of each way, and of "random" play; none if the member went NaN."""
    columns: Columns
    evaluations_by: dict[str, Columns]
    """Each way's columns of evaluations.csv. They are empty if the run has no such file."""
    times: np.ndarray
    """[2, point]: steps, and this member's share of the seconds of training until then."""

    @property
    def final(self) -> dict[str, float]:
        return self.finals[self.acting]

    @property
    def evaluations(self) -> Columns:
        return self.evaluations_by[self.acting]


def member_scores(
    history: History,
    played: tuple[np.ndarray, ...],
    diverged: dict[int, int],
    metrics: Sequence[str] = (),
) -> list[MemberScore]:
    """Each member's scores in an evaluation.

    `played` holds the returns, the wins, which episodes count and a checksum of each episode, all
    as [member, episode], and then the columns of the task's `metrics` as [member, episode, column].
    `diverged` gives the step at which a member went NaN.
    """
    return [
        _score(member, [x[index] for x in played], history.spec, diverged.get(index), metrics)
        for index, member in enumerate(history.plan.members)
    ]


def _score(
    member: Member,
    played: list[np.ndarray],
    spec: EnvSpec,
    diverged: int | None,
    metrics: Sequence[str],
) -> MemberScore:
    """Scores are None where they are undefined, never NaN."""
    returns, won, counted, marks, columns = played
    returns, won = returns[counted].astype(float), won[counted]
    valid = diverged is None and len(returns) > 0 and bool(np.isfinite(returns).all())
    score: MemberScore = {
        "seed": member.seed,
        "episode_return": float(returns.mean()) if valid else None,
        "win_rate": float(won.mean()) if valid and spec.has_wins else None,
        "episodes": len(returns) if valid else 0,
        "return_std": float(returns.std(ddof=1)) if valid and len(returns) > 1 else None,
        "diverged_at": diverged,
        "sweep": member.point,
    }
    if valid and len(returns) > 1 and _all_equal(returns) and _all_equal(marks[counted]):
        score["one_episode_repeated"] = True
    if spec.optimum is not None and spec.optimum > 0:
        score["share_of_optimum"] = score["episode_return"] / spec.optimum if valid else None
    for name, values in zip(metric_columns(metrics), columns[counted].T, strict=True):
        known = values[~np.isnan(values)].astype(float)
        has_mean = valid and len(known) > 0 and np.isfinite(known).all()
        score[name] = float(known.mean()) if has_mean else None
    return score


def _all_equal(values: np.ndarray) -> bool:
    """Whether they are equal but for rounding, which may differ between the copies of a batch."""
    return bool(np.ptp(values) <= 1e-6 * np.abs(values).max())


def warn_of_unscored(members: list[Member], scores: list[MemberScore]) -> None:
    """Names the members that trained without going NaN, and still have no score."""
    for member, score in zip(members, scores, strict=True):
        if score["episode_return"] is None and score["diverged_at"] is None:
            warn(f"{member.name} gave no finite score in evaluation, and is left out of the means.")


def acting_of(history: History, summary: Json | None) -> str:
    """The way of acting that a run is scored by. Until it has finished, it is the leading one."""
    if summary:
        return summary["acting"]
    latest = history.latest_evaluation()
    return better_way(latest) if latest else next(iter(history.evaluations))


def summarize(
    history: History, acting: str, by_acting: Mapping[str, list[MemberScore]], facts: Json
) -> Json:
    """The content of summary.json. The `facts` about the hardware are added as they are."""
    plan, env_steps, timing = history.plan, history.env_steps, history.timing
    versions: Json = {"python": platform.python_version(), "cora-jax": __version__}
    versions |= dict.fromkeys(_PACKAGES)
    versions |= {name: d.version for name in _PACKAGES for d in metadata.distributions(name=name)}
    summary = {
        "format_version": FORMAT_VERSION,
        "env": plan.env,
        "algo": plan.algo,
        "env_steps": env_steps,
        "optimum": history.spec.optimum,
        **{name: value for name, value in vars(timing).items() if name != "reached"},
        "steps_per_second": env_steps * len(plan.members) / timing.train_seconds,
        **facts,
        "versions": versions,
        "acting": acting,
        "seeds": by_acting[acting],
        "by_acting": by_acting,
        "config": plan.flat(),
    }
    if plan.eval_every:
        best = history.evaluations[acting].best_steps(final_point(summary))
        summary["best_env_steps"] = best.tolist()
    return summary


def final_tables(folder: RunFolder, history: History, summary: Json) -> dict[Path, str]:
    """The text of the CSV files that are complete only when the run has finished."""
    tables = {folder.times: history.timing.csv_text()} if history.timing.reached else {}
    if history.plan.eval_every:
        tables[folder.evaluations] = csv_text(history.plan, history.evaluated(summary))
    return tables


def lost_tables(folder: RunFolder, history: History, summary: Json) -> dict[Path, str]:
    """The text of each CSV file of a finished run that is missing or cut short."""
    tables = final_tables(folder, history, summary)
    tables[folder.metrics] = csv_text(history.plan, history.points())
    return {
        path: text
        for path, text in tables.items()
        if not path.exists() or is_cut_short(path, text.encode())
    }


def is_plot_cut_short(folder: RunFolder) -> bool:
    return folder.curves.exists() and not folder.curves.read_bytes().endswith(_END_OF_PNG)


def read_members(folder: RunFolder, summary: Json | None = None) -> list[StoredMember]:
    """A finished run's members, from its own summary or from one that is about to be written."""
    summary, members = summary or folder.read_summary(), []
    try:
        config = in_one_spelling(migrations.upgraded_stored_config(summary["config"]))
        config |= _object_marks(folder, config)
        steps = summary["env_steps"]
        swept = list(config["sweep"])
        tables = read_columns(folder.metrics, swept)
        evaluated = read_columns(folder.evaluations, swept) if folder.evaluations.exists() else {}
        times = _read_times(folder.times, steps, summary["train_seconds"])
        times[1] /= len(summary["seeds"])
        acting = summary["acting"]
        for index, entry in enumerate(summary["seeds"]):
            seed, point = entry["seed"], tuple(entry["sweep"].values())
            finals = {way: _known(scores[index]) for way, scores in summary["by_acting"].items()}
            columns, rows = tables.get((seed, *point), {}), evaluated.get((seed, *point), {})
            if finals[acting] and not (columns and columns["env_steps"][-1] == steps):
                raise UsageError(f"{folder.metrics} lacks rows of seed {seed}.")
            if folder.evaluations.exists() and rows.get("env_steps", [0])[-1] != steps:
                raise CutShortError(folder.evaluations)
            own = config | config["algo_options"] | entry["sweep"]
            own |= {"steps": steps, "stopped": summary.get("stopped", False)}
            own["algo_options"] = {name: own[name] for name in config["algo_options"]}
            by_way = {way: _of_way(rows, way) for way in WAYS if way in finals}
            scores = acting, finals, columns, by_way
            members.append(StoredMember(seed, point, own, summary["optimum"], *scores, times))
    except (LookupError, TypeError, AttributeError) as error:
        raise UsageError(f"{folder.summary} is damaged: {error!r}.") from error
    return members


def _known(score: MemberScore) -> dict[str, float]:
    names = (*SCORES, *filter(is_metric_column, score))
    return {name: score[name] for name in names if score[name] is not None}


def _of_way(rows: Columns, way: str) -> Columns:
    """A run that played one way has only the plain columns."""
    plain = {k: x for k, x in rows.items() if k.partition("/")[0] not in WAYS}
    return plain | {k.partition("/")[2]: x for k, x in rows.items() if k.startswith(f"{way}/")}


def _read_times(path: Path, env_steps: int, train_seconds: float) -> np.ndarray:
    """An array [2, point] of steps and the seconds of training until then, from start to end.

    Without the file, there are just those two points.
    """
    times = {0.0: 0.0, env_steps: train_seconds}
    if path.exists():
        frame = read_frame(path, ["env_steps", "train_seconds"])
        if frame["env_steps"].max() < env_steps:
            raise CutShortError(path)
        times |= dict(zip(frame["env_steps"], frame["train_seconds"], strict=True))
    return np.array(sorted(times.items())).T


def _object_marks(folder: RunFolder, config: Json) -> dict[str, str | None]:
    """A short text for each of the env, the algo and the network that was a Python object."""
    marks: dict[str, str | None] = {f"{kind}_object": None for kind in SOURCES}
    if folder.facts.exists() and any(is_object_name(config[kind] or "") for kind in SOURCES):
        identities = folder.read_facts().identities
        if is_object_name(config["env"]):
            spec = folder.read_spec()
            # Without a recorded digest, the spec is all that is known of the object.
            digest = identities.get("env") or identity_of(spec)
            marks["env_object"] = f"{spec.num_agents}-agent #{digest[:_SHOWN_DIGITS]}"
        for kind in identities.keys() - {"env"}:
            marks[f"{kind}_object"] = f"#{identities[kind][:_SHOWN_DIGITS]}"
    return marks
