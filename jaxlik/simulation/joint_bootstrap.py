"""What the bootstrap of a joint test counts: replicates whose w is at least the observed one."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlik.inference.batch.one_by_one import each_fit
from jaxlik.inference.routes import Job
from jaxlik.inference.testing.joint import JointHypothesis
from jaxlik.likelihood.objective import Data
from jaxlik.simulation.resampling import TailCounts

JOINT_CHUNK = 128


@dataclass(frozen=True)
class CountJointTail:
    hypothesis: JointHypothesis
    theta: np.ndarray
    template: Data
    observed: float
    thorough: bool
    reps: int

    def __call__(self, cell: Any, key: Array, count: int) -> dict[str, int]:
        engine = self.hypothesis.engine
        drawn = engine.sample_chunk(key, self.theta, self.template, JOINT_CHUNK)
        drawn = jax.tree.map(lambda array: np.asarray(array)[:count], drawn)
        job = Job(self.template, self.reps, in_turn=True)
        replicates = [
            self.hypothesis.test(job, fitted, data, self.thorough, adjust=False)
            .statistics["w"]
            .value
            for fitted, data in each_fit(engine, job, drawn, self.thorough)
        ]
        return TailCounts.of(np.array(replicates), self.observed)._asdict()
