"""The main job: python experiments/run.py --env smax --seeds 8. The same as `cora train`."""

import sys

from cora_jax.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
