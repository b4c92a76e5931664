"""A fit of the restricted engine, as a `Fit` that speaks of the user's interests."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlik.inference.engine import InterestLike
from jaxlik.inference.fit import Fit
from jaxlik.inference.profile.scan import Curve
from jaxlik.inference.reml.linear_fit import Fitted
from jaxlik.inference.reml.linear_mean import Restriction
from jaxlik.inference.results.estimates import by_name
from jaxlik.inference.results.joint import JointTest
from jaxlik.inference.testing.joint import JointHypothesis
from jaxlik.likelihood.optimise.state import Status
from jaxlik.notes import Note


class RestrictedFit(Fit):
    """Its coefficients are the coordinates of a basis, so it is never handed to a user.

    With the notes of a `failure` it counts as failed, so that every statistic is undefined.
    """

    def __init__(
        self,
        restriction: Restriction,
        found: Fitted,
        names: Sequence[str],
        failure: Sequence[Note],
    ) -> None:
        self._basis, self._names, fitted = found.basis, list(names), found.fitted
        if failure:
            fitted = fitted._replace(status=np.asarray(float(Status.STALLED)), preconditioned=None)
        super().__init__(restriction.engine, found.data, found.padded, fitted)
        if failure:
            self.notes, self._cautions = list(failure), list(failure)

    def test_jointly(self, interests: Sequence[InterestLike], null: Any) -> JointTest:
        hypothesis = JointHypothesis(self._engine, interests, null)
        hypothesis.names = self._names
        return self._joint_test(hypothesis)

    def own_parameters(self, coordinates: dict[str, Any]) -> dict[str, Any]:
        """The model's parameters by name, from those of this fit."""
        space = self._space
        point = space.pack({name: coordinates[name] for name in space.places}, xp=np)
        return space.with_factors(by_name(space, self._basis.theta(np.asarray(point))))

    def _curve(self, interest: InterestLike, is_one_test: bool = False) -> tuple[Curve, str]:
        return super()._curve(interest, is_one_test)[0], self._names[0]
