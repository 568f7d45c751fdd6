"""Algorithm 1 of the paper: twin Q critics, sampled coalitions, and the least ε-core."""

from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from cora_envs.protocol import EnvSpec
from cora_jax.core import Allocation, allocate, choose_solver, sample_coalitions
from cora_jax.credit.calibration import critic_metrics
from cora_jax.credit.paper_critics import MonteCarloQ, QuadraticQ
from cora_jax.credit.rule import TRAINING_SETTINGS, Account, CreditRule, Experience, train_critic
from cora_jax.credit.splits import allocation_metrics, coalition_count
from cora_jax.learning import Metrics, Params
from cora_jax.learning.fit import Learner, new_learner
from cora_jax.learning.moments import safe_divide
from cora_jax.settings import Hyper, Settings


def cora_paper(spec: EnvSpec, settings: Settings) -> CreditRule:
    """Algorithm 1 as the paper states it."""
    return Algorithm1(MonteCarloQ(spec, settings)).rule()


def cora_no_std(spec: EnvSpec, settings: Settings) -> CreditRule:
    """The paper's ablation without the pull to the equal split."""
    return Algorithm1(MonteCarloQ(spec, settings), regularized=False).rule()


def cora_qc(spec: EnvSpec, settings: Settings) -> CreditRule:
    """The paper's variant with a quadratic critic."""
    return Algorithm1(QuadraticQ(spec, settings)).rule()


@dataclass(frozen=True)
class Algorithm1:
    """The rule's state is the two Q critics, stacked on a leading [twin] axis."""

    q: MonteCarloQ | QuadraticQ
    regularized: bool = True

    def rule(self) -> CreditRule:
        n, settings = self.q.spec.num_agents, self.q.settings
        coalition_count(n, settings)
        reads = TRAINING_SETTINGS | {"coalitions", "solver"}
        if self.regularized:
            reads |= {"reg"}
        if isinstance(self.q, MonteCarloQ):
            reads |= {"mc_samples"}
        solver = choose_solver(settings.solver, n)
        return CreditRule(self.init, self.assign, self.account, reads, solver)

    def init(self, key: Array) -> Learner[Params]:
        spec = self.q.spec
        example = jnp.zeros(spec.state_size), jnp.zeros((spec.num_agents, spec.action_size))

        def init_one(key: Array) -> Learner[Params]:
            return new_learner(self.q.init(key, *example), self.q.settings.muon_actors)

        return jax.vmap(init_one)(jax.random.split(key))

    def assign(
        self, key: Array, twins: Learner[Params], batch: Experience, hyper: Hyper
    ) -> tuple[Learner[Params], Array, Metrics]:
        allocation, unit = self._allocate(key, twins, batch, hyper)[0], batch.advantages.std()
        taken = batch.policy.encode(batch.actions) * batch.alive[..., None]
        q = cast(Array, jax.vmap(self.q.apply, (0, None, None))(twins.params, batch.states, taken))
        predicted = batch.return_moments.denormalize(q.min(0)) - batch.values
        metrics = critic_metrics(
            safe_divide(batch.targets - batch.values, unit), safe_divide(predicted, unit)
        )
        metrics |= allocation_metrics(allocation, batch.advantages, batch.alive)
        twins, losses = self._learn(jax.random.split(key, 3)[2], twins, batch, taken, hyper)
        return twins, allocation.credits, metrics | losses

    def account(
        self, key: Array, twins: Learner[Params], batch: Experience, hyper: Hyper
    ) -> Account:
        allocation, coalitions, worth = self._allocate(key, twins, batch, hyper)
        return Account(allocation.credits, batch.advantages, coalitions, worth)

    def _allocate(
        self, key: Array, twins: Learner[Params], batch: Experience, hyper: Hyper
    ) -> tuple[Allocation, Array, Array]:
        """The allocation, the coalitions [time, m, agent] and their advantages [time, env, m]."""
        coalition_key, draw_key, _ = jax.random.split(key, 3)
        settings, n = self.q.settings, self.q.spec.num_agents
        coalitions = jax.vmap(lambda key: sample_coalitions(key, n, settings.coalitions or None))(
            jax.random.split(coalition_key, len(batch.values))
        )
        advantages = self.coalition_advantages(twins.params, draw_key, batch, coalitions)
        unit = batch.advantages.std()
        reg = safe_divide(hyper.reg, unit) if settings.unit_free else hyper.reg
        reg = reg if self.regularized else 0.0
        allocation = jax.vmap(
            lambda values, grand, sets, alive: allocate(
                values, grand, sets, reg=reg, alive=alive, solver=settings.solver
            )
        )(advantages, batch.advantages, coalitions, batch.alive)
        return allocation, coalitions, advantages

    def coalition_advantages(
        self, twins: Params, key: Array, batch: Experience, coalitions: Array
    ) -> Array:
        """A_C = min_j Q_{C,j} - V as [time, env, m]. The minimum is taken after marginalising."""
        values = self.q.coalition_values(twins, key, batch, coalitions).min(0)
        return batch.return_moments.denormalize(values) - batch.values[..., None]

    def _learn(
        self, key: Array, twins: Learner[Params], batch: Experience, taken: Array, hyper: Hyper
    ) -> tuple[Learner[Params], Metrics]:
        def predict(params: Params, given: tuple[Array, Array]) -> Array:
            return cast(Array, self.q.apply(params, *given))

        given, targets = (batch.states, taken), batch.next_return_moments.normalize(batch.targets)
        twins, metrics = jax.vmap(
            lambda twin: train_critic(key, twin, predict, given, targets, self.q.settings, hyper)
        )(twins)
        return twins, jax.tree.map(jnp.mean, metrics)
