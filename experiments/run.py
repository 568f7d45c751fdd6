"""The main job: python experiments/run.py --env smax --seeds 8. The same as `cora train`."""

import sys
from pathlib import Path

if __name__ == "__main__":
    root = Path(__file__).resolve().parents[1]
    sys.path[:1] = [str(root), str(root / "envs")]  # The checkout need not be installed.
    from cora_jax.cli import main

    main(["train", *sys.argv[1:]])
