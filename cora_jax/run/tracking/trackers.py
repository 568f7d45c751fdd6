from cora_jax.run.tracking import Trackers as Trackers
from cora_jax.run.tracking import trackers_of as trackers_of
