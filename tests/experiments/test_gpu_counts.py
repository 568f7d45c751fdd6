"""The counting itself, on small programs. The CPU's compiler writes the same language."""

import jax
import jax.numpy as jnp
import pytest

from cora_envs.errors import UsageError
from experiments.benchmarks.gpu import report
from experiments.benchmarks.gpu.card import Compiled
from experiments.benchmarks.gpu.cases import HEADLINE
from experiments.benchmarks.gpu.kernels import Count, Kernel, Loop, count, graphs_of, only, parse
from experiments.benchmarks.gpu.trips import in_lockstep, logs_of, named_loops
from experiments.benchmarks.gpu.updates import Result


def halved_until_small(x):
    return jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)


def steps_of(function, *args):
    with named_loops():
        return parse(jax.jit(function).lower(*args).compile().as_text(), {})


def test_nested_loops_multiply_and_a_part_is_counted_apart():
    def program(x):
        def outer(_, x):
            with jax.named_scope("inner"):
                return jax.lax.fori_loop(0, 5, lambda _, x: jnp.sort(-x), x)

        return jax.lax.fori_loop(0, 7, outer, x)

    steps = steps_of(program, jnp.ones(300))
    assert count(only(steps, r"inner/.*sort"), in_lockstep([])) == Count(35, 0, 35, 0)
    assert 70 <= count(only(steps, "inner"), None).launches < count(steps, None).launches


def test_a_loop_that_the_data_end_waits_for_its_slowest_member_and_the_host_for_it():
    def update(x):
        return 2 * x + 0 * jax.vmap(halved_until_small)(x)

    logs = logs_of(update, jnp.float32([1, 8, 2]), 2)
    assert [list(log.values()) for log in logs] == [[[3]], [[4]]]
    steps = steps_of(jax.vmap(halved_until_small), jnp.ones(3))
    assert count(steps, in_lockstep(logs)).waits == 4 + 1
    with pytest.raises(ValueError, match="unknown"):
        count(steps, in_lockstep([]))


def test_a_graph_is_one_submission():
    sequence = "001: kCommandBuffer\n  002: kCustomKernel\n  003: kCopy\n004: kCustomKernel\n"
    names = {"a": 2, "b": 3, "c": 4}
    metadata = "".join(f'profile_annotation: "{k}"\n thunk_id: {v}\n' for k, v in names.items())
    graphs = graphs_of(sequence, metadata)
    body = [Kernel(name, "", graphs.get(name), False) for name in names]
    assert count([Loop("", 10, body, [])], None) == Count(30, 20, 20, 0)


def result(rollout=1_000, solver=500, graph=1, steps=1_024):
    body = [
        Loop("vmap(rollout)/while", rollout, [Kernel("a", "", graph, False)], []),
        Loop("vmap(jit(_allocate))/while", None, [Kernel("b", "", 2, False)], []),
        Kernel("c", "add", 3, False),
    ]
    return Result(
        "case", steps, Compiled([Loop("", None, body, [])], 9, True), lambda _: solver, None
    )


def test_the_table_splits_the_launches():
    row = ["case", "512", "1,000", "500", "1", "1,501", "3,002", "100%", "1,501", "501", "9"]
    assert report.table([result(steps=512)]).rows == [row]


@pytest.mark.parametrize(
    ("default", "with_active_set", "named"),
    [
        (result(rollout=4_000), result(), "update launches 4,501"),
        (result(rollout=1_750, steps=512), result(), "update launches 4,502"),
        (result(), result(solver=1_001), "solver launches 1,001"),
        (result(solver=0), result(), "solver launches 0"),
        (result(graph=None), result(), "graphs hold 33%"),
    ],
)
def test_each_limit_can_be_broken(default, with_active_set, named):
    assert not list(report.faults(result(), result()))
    (fault,) = report.faults(default, with_active_set)
    assert named in fault


def test_a_case_reads_settings_and_names_a_wrong_one():
    settings = HEADLINE.changed("num-envs=8", "recurrent=true").changed("num_envs=64").changes
    assert dict(settings) == {"num_envs": 64, "recurrent": True}
    with pytest.raises(UsageError, match="num_envs"):
        HEADLINE.changed("num_env=8")
