"""The work of a coverage study on the restricted likelihood.

A data set then needs two free fits, so each chunk comes to the host and is fitted as a batch.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from jaxlik.errors import InputError
from jaxlik.inference.batch.chunk_results import ChunkResults
from jaxlik.inference.batch.intervals import Limits
from jaxlik.inference.batch.many_fits import data_in, rows_of
from jaxlik.inference.engine import Engine, InterestLike
from jaxlik.inference.reml.estimates import mean_mask
from jaxlik.inference.reml.interests import translate
from jaxlik.inference.reml.kenward_roger import KENWARD_ROGER
from jaxlik.inference.reml.linear_mean import Restriction
from jaxlik.inference.reml.many import ManyRestricted
from jaxlik.inference.testing.joint import JointInterest, is_joint, spelled_out
from jaxlik.inference.testing.methods import JOINT_METHOD_NAMES, METHOD_NAMES
from jaxlik.likelihood.compiled_model import on_host
from jaxlik.numerics.normal import critical_value
from jaxlik.simulation.coverage.tallies import AT_NULL, length_histogram, tally
from jaxlik.simulation.coverage.task import CoverageDesign, CoverageTask
from jaxlik.simulation.runner.chunks import Chunk, ChunkCounts, GridCell
from jaxlik.simulation.runner.tasks import Provenance


class RestrictedTest(NamedTuple):
    """What a study tests by REML."""

    restriction: Restriction
    interests: list[InterestLike]
    names: list[str]
    is_joint: bool
    methods: list[str]

    @staticmethod
    def of(engine: Engine, mean: str | Sequence[str], interest: JointInterest) -> "RestrictedTest":
        restriction = Restriction.of(engine, mean_mask(engine.space, mean))
        if is_joint(interest):
            interests, names = spelled_out(engine, interest)
        else:
            interests = [cast(InterestLike, interest)]
            names = [engine.interest(interests[0])[2]]
        methods = [*(JOINT_METHOD_NAMES if is_joint(interest) else METHOD_NAMES)]
        methods += [KENWARD_ROGER] * translate(restriction, interests, engine.space.start).is_linear
        return RestrictedTest(restriction, interests, names, is_joint(interest), methods)

    @property
    def scalar(self) -> InterestLike:
        """The interest, or for a joint test a parameter that stands in where one is needed."""
        labels = self.restriction.space.labels
        return labels[self.restriction.coefficients[0]] if self.is_joint else self.interests[0]

    def settings(self) -> dict[str, Any]:
        """What a folder records of it."""
        labels = self.restriction.space.labels
        recorded: dict[str, Any] = {"reml": [labels[k] for k in self.restriction.coefficients]}
        if self.is_joint:
            recorded |= {"interest": f"({', '.join(self.names)})", "joint": True}
        return recorded

    def check(self, *, calibrate: int | None, has_extras: bool) -> None:
        if calibrate is not None:
            raise InputError("calibrate rests on the maximum likelihood fit; leave it or reml out")
        if self.is_joint and has_extras:
            raise InputError("a study of a joint test takes no intervals and no comparators")

    def values(self, theta: np.ndarray) -> np.ndarray:
        engine, values = self.restriction.full, []
        for each in self.interests:
            resolved, selected, _ = engine.interest(each, vector=True)
            values.append(np.ravel(engine.comparer(resolved).linearise(theta, selected)[0]))
        return np.concatenate(values)


class RestrictedTask(CoverageTask):
    def __init__(self, design: CoverageDesign, test: RestrictedTest) -> None:
        super().__init__(design)
        self._test = test

    def __reduce__(self) -> tuple[Any, ...]:
        return RestrictedTask, (self.design, self._test)

    def provenance(self, cell: GridCell) -> Provenance:
        """That of a joint test has not seen its functions."""
        known = super().provenance(cell)
        return known._replace(complete=known.complete and not self._test.is_joint)

    def run(self, chunks: Sequence[Chunk], width: int) -> list[ChunkCounts]:
        return [self._count_chunk(chunk) for chunk in chunks]

    def _count_chunk(self, chunk: Chunk) -> ChunkCounts:
        design, (theta, nulls, _, drawer) = self.design, self._cell(chunk.cell)
        drawn = drawer([self._slot(chunk, design.thorough)], 1)
        units, compared = rows_of(on_host((drawn.loaded.units, drawn.compared)), slice(chunk.count))
        data = data_in(self._engine, units, len(drawer.template.y))
        many = ManyRestricted(self._test.restriction, data, design.thorough, design.total)
        marks = functools.partial(
            tally,
            self._engine.space.bounds,
            counted=np.asarray(True),
            z=critical_value(design.level),
        )
        counts: ChunkCounts = {}
        for place, prefix in enumerate(("", AT_NULL)[: len(nulls)]):
            limits = Limits()
            if self._test.is_joint:
                null = nulls[place] if place else self._test.values(theta)
                results, statistics = self._jointly(many, null)
            else:
                asked = (nulls[place], () if place else design.intervals, design.level)
                results, limits, _ = many.test(self._test.scalar, *asked)
                statistics = {**results.statistics, **compared[place]}
                statistics |= self._host_statistics(chunk, True, data, results, float(nulls[place]))
            for name, mark in marks(results, {m: statistics[m] for m in design.methods}).items():
                counts[prefix + name] = int(mark.sum())
            for method, ends in limits.items():
                with np.errstate(invalid="ignore"):
                    lengths = (ends[:, 1] - ends[:, 0])[~results.failed]
                counts[f"{method}/length"] = length_histogram(lengths)
        return counts | {"thorough": chunk.count * bool(many.notes)}

    def _jointly(self, many: ManyRestricted, null: Any) -> tuple[ChunkResults, Mapping[str, Any]]:
        """Each statistic becomes the positive normal one with its p-value."""
        from scipy.special import chdtrc, ndtri

        tests, df = many.test_jointly(self._test.interests, null)[0], len(self._test.names)
        statistics = {m: -ndtri(chdtrc(df, each) / 2) for m, each in tests.statistics.items()}
        return many.estimates()._replace(flags={"r": tests.flags["w"]}), statistics
