"""Studies and benchmarks. They run from a checkout, whether or not it is installed."""

import os
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

if str(ROOT / "envs") not in sys.path:
    _folders = [str(ROOT), str(ROOT / "envs")]
    sys.path[:0] = _folders
    _inherited = filter(None, [os.environ.get("PYTHONPATH")])
    os.environ["PYTHONPATH"] = os.pathsep.join([*_folders, *_inherited])  # For their commands.
