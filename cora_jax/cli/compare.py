"""`cora compare`: its flags, and what it does."""

import argparse


def add_compare_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "folders",
        metavar="PATH",
        nargs="+",
        help="Run folders, studies, marl-eval JSON files, or folders that hold some.",
    )
    add("--baseline", metavar="METHOD", help="Default: mappo, or else the first method.")
    add(
        "--metric",
        metavar="NAME",
        help="episode_return, win_rate, or the environment's own. Default: win rate, if any.",
    )
    add("--better", metavar="higher|lower", help="Which way an environment's metric is better.")
    add("--against", metavar="NAME", help="Plot the scores against this setting or option.")
    ways = parser.add_mutually_exclusive_group()
    for way in ("greedy", "sampled"):
        about = f"Compare the {way} scores. Default: those that each run chose."
        ways.add_argument(
            f"--{way}", dest="greedy", action="store_const", const=way == "greedy", help=about
        )
    add(
        "--win-rates",
        metavar=("METHOD", "percent|shares"),
        nargs=2,
        action="append",
        default=[],
        help="The unit of a method's win rates in a marl-eval file.",
    )
    add(
        "--same-task",
        metavar=("THEIRS", "OURS"),
        nargs=2,
        action="append",
        default=[],
        help="Take a task in a marl-eval file for one of ours.",
    )
    add(
        "--out",
        metavar="PATH",
        default="runs/comparison",
        help="A folder, or one .pdf, .svg, .png, .tex or .md file. Default: runs/comparison.",
    )
    add("--format", metavar="png|pdf|svg", help="Of the figures in a folder. Default: png.")
    add("--width", metavar="INCHES", help="Default: 3.25, or 6.75 for more than two tasks.")


def _compare(arguments: argparse.Namespace) -> None:
    """Compare runs, also Mava's and BenchMARL's: figures and tables for a paper."""
    from cora_jax.report.comparison_tables import show_comparison
    from cora_jax.report.publish import compare

    names = ("out", "baseline", "metric", "better", "against", "greedy", "format", "width")
    options = {name: getattr(arguments, name) for name in names}
    options |= {name: dict(getattr(arguments, name)) for name in ("same_task", "win_rates")}
    show_comparison(compare(arguments.folders, **options))
