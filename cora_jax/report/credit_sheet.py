"""One episode's credits, and who helped or harmed whom: as numbers, tables and figures."""

import math
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cora_jax.report.figures import STYLE, save_figure
from cora_jax.store.files import write_atomically

_NOISE = 0.05
"""A critic that explains less than this is called noise."""
_TIGHT = 1e-3
"""Of a step's largest value: a shortfall this near to ε binds."""
_FAINT = 0.1
_MOST_ROWS = 12
_MOST_NAMES = 48
_MOST_CELLS = 256
"""Along a side of the drawn matrix. A larger team's agents share them."""
_STRONGEST = 3


@dataclass(frozen=True)
class AgentEffects:
    """An effect compares an agent's action with its policy's average, in units of reward."""

    neighbours: np.ndarray
    """int [step, agent, slot]: the other players in each agent's game; -1 for none."""
    received: np.ndarray
    """[step, agent, slot]: that neighbour's effect on the agent."""
    on_others: np.ndarray
    """[step, agent]: its total effect on all others, beyond what it does as their neighbour."""

    def by_step(self) -> pd.DataFrame:
        """A row for each step and pair of neighbours."""
        filled = step, on, _ = np.nonzero(self.neighbours >= 0)
        by, effect = self.neighbours[filled], self.received[filled]
        return pd.DataFrame({"step": step + 1, "by": by, "on": on, "effect": effect})

    def by_pair(self) -> pd.DataFrame:
        """A row for each pair with an effect, summed over the episode."""
        pairs = self.by_step().groupby(["by", "on"]).effect.sum().reset_index()
        # What is left where helps and harms cancel is only the critic's error.
        least = np.abs(self.received).min(initial=np.inf, where=self.received != 0)
        return pairs[pairs.effect.abs() >= least / 2]

    def totals(self) -> np.ndarray:
        """The same sums as a matrix [by, on]."""
        pairs, totals = self.by_pair(), np.zeros((self.neighbours.shape[1],) * 2)
        totals[pairs.by, pairs.on] = pairs.effect
        return totals

    def strongest(self, names: list[str]) -> list[str]:
        """A sentence for each of the largest helps and harms."""
        pairs = self.by_pair()
        helps = pairs[pairs.effect > 0].nlargest(_STRONGEST, "effect")
        harms = pairs[pairs.effect < 0].nsmallest(_STRONGEST, "effect")
        return [
            f"{names[by]} {'helped' if effect > 0 else 'harmed'} {names[on]} by {abs(effect):.3g}."
            for by, on, effect in pd.concat([helps, harms]).itertuples(index=False)
        ]


@dataclass(frozen=True)
class Explanation:
    """Arrays are [step, ...], in units of reward."""

    agents: list[str]
    credits: np.ndarray
    """[step, agent]: each agent's share of `total`; NaN once it has left."""
    total: np.ndarray
    """What was split."""
    advantages: np.ndarray
    """The team's."""
    rewards: np.ndarray
    epsilon: np.ndarray
    """The most by which a coalition's credits fall short of its advantage; NaN without any."""
    binding: list[list[tuple[int, ...]]]
    """The coalitions that fall short by just ε."""
    explained_variance: float
    """Of the TD error, by the critic, on `measured_steps` fresh steps."""
    measured_steps: int
    effects: AgentEffects | None = None
    """Who helped or harmed whom, where each agent has a game. No coalition is then listed."""

    @property
    def verdict(self) -> str:
        share = f"{self.explained_variance:.1%}" if self.explained_variance > 0 else "none"
        text = (
            f"The critic explains {share} of the TD error, on {self.measured_steps:,} fresh steps"
        )
        if self.explained_variance < _NOISE:
            return f"{text}: read single credits as noise."
        return f"{text}."


def shortfalls(
    credits: np.ndarray, coalitions: np.ndarray, worth: np.ndarray, alive: np.ndarray
) -> tuple[float, list[tuple[int, ...]]]:
    """One step's ε and binding coalitions. As in `allocate`, only the living are members."""
    members = coalitions & alive
    proper = members.any(1) & (members != alive).any(1)
    members, worth = members[proper], worth[proper]
    short = worth - members @ np.where(alive, credits, 0)
    epsilon, tolerance = float(short.max(initial=0)), _TIGHT * np.abs(worth).max(initial=0)
    tight = members[short > epsilon - tolerance]
    return epsilon, sorted({tuple(np.flatnonzero(each).tolist()) for each in tight})


def write_sheet(x: Explanation, title: str, stem: Path) -> None:
    """Write STEM.csv and STEM.png, and with any effects, STEM-effects.csv and STEM-effects.png."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context(STYLE):
        sheets = {f"{stem}": (_credit_table(x), _credit_figure(x))}
        if x.effects:
            sheets[f"{stem}-effects"] = _effects_table(x.effects), _effects_figure(x.effects)
        for name, (table, figure) in sheets.items():
            text = table.to_csv(index=False, float_format="%.6g", lineterminator="\n")
            write_atomically(Path(f"{name}.csv"), text)
            figure.suptitle(f"{title}\n{x.verdict}", size="medium")
            save_figure(figure, Path(f"{name}.png"))


def _credit_table(x: Explanation) -> pd.DataFrame:
    team = {"reward": x.rewards, "advantage": x.advantages, "total": x.total}
    credits = {f"credit_{agent}": column for agent, column in enumerate(x.credits.T)}
    return pd.DataFrame({"step": np.arange(len(x.total)) + 1, **team, **credits}).assign(
        epsilon=x.epsilon,
        explained_variance=x.explained_variance,
        binding=[" ".join(map(_name, step)) for step in x.binding],
    )


def _effects_table(effects: AgentEffects) -> pd.DataFrame:
    filled = step, by = np.nonzero(effects.on_others)
    crowd = {"step": step + 1, "by": by, "on": "others", "effect": effects.on_others[filled]}
    return pd.concat([effects.by_step(), pd.DataFrame(crowd)]).sort_values("step", kind="stable")


def _credit_figure(x: Explanation) -> Figure:
    n, steps = len(x.agents), np.arange(1, len(x.total) + 1)
    coalitions = _most_often_binding(x.binding)
    heights = [1.3, min(max(0.3 * n, 1), 5), 1, max(0.22 * len(coalitions), 0.7)]
    if np.isnan(x.epsilon).all():
        heights = heights[:2]
    figure = Figure((9, sum(heights) + 1.8), layout="constrained")
    team, agents, *lower = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    marker = "o" if len(steps) < 40 else ""

    team.axhline(0, color="0.8", lw=0.8)
    team.plot(steps, x.advantages, color="0.5", marker=marker, ms=3, label="team's advantage")
    if not np.allclose(x.advantages, x.total):
        team.plot(steps, x.total, color="C0", marker=marker, ms=3, label="the part that is split")
    team.legend(
        frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 0.95)
    )

    # Credits that are only rounding beside an equal split of the advantage stay white.
    reach = max(np.nanmax(np.abs(x.credits)), _FAINT * np.abs(x.advantages).max() / n) or 1.0
    colours = matplotlib.colormaps["RdBu"].with_extremes(bad="0.6")
    extent = (0.5, len(steps) + 0.5, n - 0.5, -0.5)
    image = agents.imshow(
        x.credits.T,
        colours,
        aspect="auto",
        interpolation="none",
        extent=extent,
        clim=(-reach, reach),
    )
    figure.colorbar(image, ax=agents, label="credit (grey: gone)", pad=0.01, aspect=12)
    names = [name if name == f"agent {i}" else f"{i}: {name}" for i, name in enumerate(x.agents)]
    if n <= _MOST_NAMES:
        agents.set_yticks(range(n), names, size="small" if n < 20 else "xx-small")
    else:
        agents.set(ylabel="agent")
    if not lower:
        agents.set(xlabel="step")
        return figure

    slack, binding = lower
    slack.bar(steps, x.epsilon, color="C1", width=0.8)
    slack.set(ylabel="ε", ylim=(0, max(1.05 * x.epsilon.max(), 0.1 * reach)))
    for row, coalition in enumerate(coalitions):
        at = steps[[coalition in each for each in x.binding]]
        binding.plot(at, np.full(len(at), row), "s", color="C1", ms=4 if len(steps) < 120 else 1.5)
    binding.set_yticks(
        range(len(coalitions)), [_label(each, n) for each in coalitions], size="small"
    )
    binding.set(xlabel="step", ylabel="binding", ylim=(max(len(coalitions), 1) - 0.5, -0.5))
    binding.locator_params("x", integer=True, min_n_ticks=1)
    return figure


def _most_often_binding(binding: list[list[tuple[int, ...]]]) -> list[tuple[int, ...]]:
    often = Counter(each for step in binding for each in step).most_common(_MOST_ROWS)
    return sorted((each for each, _ in often), key=lambda each: (len(each), each))


def _label(coalition: tuple[int, ...], n: int) -> str:
    outside = tuple(sorted(set(range(n)) - set(coalition)))
    return f"all but {_name(outside)}" if len(outside) + 2 < len(coalition) else _name(coalition)


def _name(coalition: tuple[int, ...]) -> str:
    return f"{{{' '.join(map(str, coalition))}}}"


def _effects_figure(effects: AgentEffects) -> Figure:
    n, found = effects.neighbours.shape[1], effects.by_pair()
    step = math.ceil(n / _MOST_CELLS)
    edges = np.arange(0, n + step, step) - 0.5
    totals = np.histogram2d(found.by, found.on, [edges, edges], weights=found.effect)[0]
    on_crowd = np.histogram(np.arange(n), edges, weights=effects.on_others.sum(0))[0]
    on_all, reach = totals.sum(1) + on_crowd, np.abs(totals).max() or 1.0

    figure = Figure((8, 6), layout="constrained")
    pairs, sums = figure.subplots(1, 2, sharey=True, width_ratios=[4, 1])
    image = pairs.pcolormesh(edges, edges, totals, cmap="RdBu", vmin=-reach, vmax=reach)
    pairs.set(xlabel="on agent", ylabel="by agent", ylim=(edges[-1], edges[0]))
    pairs.locator_params(integer=True)
    label = "effect over the episode (blue: helped, red: harmed)"
    figure.colorbar(image, ax=pairs, label=label, location="top", shrink=0.7)
    sums.barh(edges[1:] - step / 2, on_all, 0.8 * step, color=np.where(on_all < 0, "C3", "C0"))
    sums.set(xlabel="on all others")
    return figure
