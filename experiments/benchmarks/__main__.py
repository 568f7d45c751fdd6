"""Run each benchmark in a process of its own, so that none holds a GPU's memory from the next."""

import argparse
import importlib
import subprocess
import sys
from pathlib import Path

from cora_envs.errors import UsageError, unknown_name
from cora_jax.report.tables import Table
from experiments.benchmarks.card import command as card
from experiments.benchmarks.gpu import command as gpu

NAMES = (
    *("allocation", "headline", "interfaces", "training", "team_size", "update_parts"),
    *("gpu", "start_up", "race", "mava", "bridges", "tuning"),
)
"""Those that run by default. `card` needs a GPU, and runs only by name."""
WITH_FLAGS = {"gpu": gpu, "card": card}


def tables_of(name: str, jaxmarl_script: Path | None, mava_python: Path | None) -> list[Table]:
    """Runs one benchmark in this process."""
    if name in ("start_up", "race"):
        from experiments.benchmarks import race

        return race.start_up() if name == "start_up" else race.run(jaxmarl_script)
    if name == "mava":
        from experiments.benchmarks import mava_race

        return mava_race.run(mava_python)
    from cora_jax.devices.hosts import start_jax

    if name not in ("bridges", "tuning"):
        start_jax()
    return importlib.import_module(f"experiments.benchmarks.{name}").run()


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmarks")
    parser.add_argument("names", nargs="*", default=NAMES, help=f"card, or {' '.join(NAMES)}")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    parser.add_argument("--jaxmarl", type=Path, help="JaxMARL's baselines/MAPPO/mappo_rnn_smax.py")
    parser.add_argument("--mava", type=Path, help="the python of an environment that has Mava")
    own_flags = {name: module.add_flags(parser) for name, module in WITH_FLAGS.items()}
    arguments = parser.parse_args()
    for name in set(arguments.names) - {*NAMES, "card"}:
        parser.error(str(unknown_name("benchmark", name, [*NAMES, "card"])))
    peers = {name: path for name in ("jaxmarl", "mava") if (path := getattr(arguments, name))}
    for path in peers.values():
        if not path.is_file():
            parser.error(f"{path} is not a file.")
    for name, actions in own_flags.items():
        for flag in actions:
            if getattr(arguments, flag.dest) != flag.default and list(arguments.names) != [name]:
                parser.error(f"--{flag.dest} goes only with the benchmark {name}.")
    if len(arguments.names) > 1:
        flags = [f"--{name}={path}" for name, path in {"out": arguments.out, **peers}.items()]
        command = [sys.executable, "-m", "experiments.benchmarks", *flags]
        sys.exit(max([subprocess.call([*command, name]) != 0 for name in arguments.names]))
    faults: list[str] = []
    if (name := arguments.names[0]) in WITH_FLAGS:
        try:
            table, faults = WITH_FLAGS[name].run(arguments)
        except UsageError as error:
            parser.error(str(error))
        tables = [table]
        print(table.markdown())
    else:
        tables = tables_of(name, arguments.jaxmarl, arguments.mava)
        for table in tables:
            table.show()
    arguments.out.mkdir(parents=True, exist_ok=True)
    (arguments.out / f"{name}.md").write_text("\n".join(t.markdown() for t in tables), "utf-8")
    if faults:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
