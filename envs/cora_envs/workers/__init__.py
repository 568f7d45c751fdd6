"""Simulators in worker processes.

`callback` reaches the host from compiled code, `pool` spreads the copies over processes, `process`
watches one of those, and `worker` runs in it.
"""

from cora_envs.errors import UsageError
from cora_envs.options import require_positive
from cora_envs.protocol import EnvBatch, EnvSpec
from cora_envs.reading import Reading
from cora_envs.workers.process import WorkerConfig, WorkerProcess


class BridgedTask:
    """The `HostEnv` of every bridged family.

    It reads the spec in a worker, so that the trainer's process never loads a simulator.
    """

    spec: EnvSpec
    reading: Reading

    def __init__(self, config: WorkerConfig) -> None:
        self.config = config
        worker = WorkerProcess(config)
        try:
            worker.send("build", [config.builder(copies=1, seed=0)])
            worker.receive(config.start_timeout)
            worker.send("probe")
            self.spec, self.reading = worker.receive(config.timeout)
            worker.send("close")
            worker.receive(config.start_timeout)
        except ImportError as error:
            raise UsageError(
                f"{config.name} needs a simulator that does not load ({error}). {config.install}"
            ) from None
        finally:
            worker.kill()

    def open(self, num_envs: int) -> EnvBatch:
        from cora_envs.workers.callback import BridgedBatch  # It loads JAX.

        require_positive(num_envs=num_envs)
        return BridgedBatch(self.config, self.spec, self.reading, num_envs)
