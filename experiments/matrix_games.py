"""The paper's matrix and multi-peak games, with its methods and hyperparameters."""

from experiments.study import Study, run_script

TASKS = ("matrix", "matrix/peaks_5", "matrix/peaks_10", "matrix/peaks_15")
METHODS = ("cora-paper", "cora-qc", "mappo", "happo", "optimistic-mappo")


def main() -> None:
    study = Study.from_flags("matrix_games", __doc__, TASKS, METHODS, seeds=5)
    study.run_all(preset="paper", steps=12_000)
    study.report()


if __name__ == "__main__":
    run_script(main)
