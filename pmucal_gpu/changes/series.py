"""A series of observations as one linear model: a steady line, healthy wander, and whatever moved."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmucal_gpu.changes.observation import LINE_MOVERS, Observation, spreads
from pmucal_gpu.changes.wander import healthy_wander
from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.options.settings import Settings

# The usual size of a move, of an instrument and of the line.
_INSTRUMENT_MOVE_SD, _LINE_MOVE_SD = 0.02, 0.3
# So wide that the steady state is left to the data. It only pins what no recording sees.
_OPEN_BIAS_SD, _OPEN_LINE_SD = 0.3, 3.0


@dataclass(frozen=True, eq=False)
class Move:
    """One of `Unknowns.movers`, and the share of its move that each recording shows."""

    mover: str
    shape: Floats


@dataclass(frozen=True, eq=False)
class Unexplained:
    """What the series still says of a further move of each mover in each recording."""

    movers: tuple[str, ...]
    # For each mover.
    prior_precision: Floats
    # Recordings × movers, then also × movers, and × the parameters that are already in the model.
    pull: Floats
    information: Floats
    absorbed: Floats

    def of_steps(self) -> tuple[Floats, Floats]:
        """The log odds for a step into each recording by each mover, and its size."""
        own = np.diagonal(self.information, axis1=1, axis2=2)
        pull, own, absorbed = (
            np.cumsum(each[::-1], axis=0)[::-1] for each in (self.pull, own, self.absorbed)
        )
        return _odds(pull, own - np.einsum("tmp,tmp->tm", absorbed, absorbed), self.prior_precision)

    def of_shapes(self, shapes: Floats, movers: Sequence[str]) -> tuple[Floats, Floats]:
        """The same for each of these shapes and movers."""
        at = [self.movers.index(mover) for mover in movers]
        absorbed = np.tensordot(shapes, self.absorbed[:, at], 1)
        information = shapes**2 @ self.information[:, at, at] - np.einsum("smp,smp->sm", absorbed, absorbed)
        return _odds(shapes @ self.pull[:, at], information, self.prior_precision[at])

    def given(self, moves: Sequence[Move]) -> "Unexplained":
        pull, absorbed = self.pull, self.absorbed
        for move in moves:
            at = self.movers.index(move.mover)
            shared = move.shape[:, None] * self.information[..., at] - absorbed @ (
                move.shape @ absorbed[:, at]
            )
            precision = max(move.shape @ shared[:, at], 0) + self.prior_precision[at]
            pull = pull - shared * (move.shape @ pull[:, at] / precision)
            absorbed = np.dstack([absorbed, shared / np.sqrt(precision)])
        return Unexplained(self.movers, self.prior_precision, pull, self.information, absorbed)


def _odds(pull: Floats, information: Floats, prior_precision: Floats) -> tuple[Floats, Floats]:
    precision = np.maximum(information, 0) + prior_precision
    return (pull**2 / precision - np.log(precision / prior_precision)) / 2, pull / precision


class Series:
    """Its parameters have unit priors: the steady state, the lasting wander, and the size of each move."""

    def __init__(self, observations: Sequence[Observation], settings: Settings) -> None:
        self.observations, self.settings = observations, settings
        self.unknowns = unknowns = observations[-1].unknowns
        self.start_s, self.end_s = np.array([(each.start_s, each.end_s) for each in observations]).T
        self.middle_s = (self.start_s + self.end_s) / 2
        self._wander = healthy_wander(observations, settings)
        self._origin = observations[-1].anchor * [name not in unknowns.channels for name in unknowns.names]

        root = np.array([each.root for each in observations])
        target = np.array([each.pull + each.root @ (each.anchor - self._origin) for each in observations])
        spread = root @ self._wander.fresh
        weighted = np.linalg.solve(np.eye(root.shape[1]) + spread @ spread.mT, root)
        self._information, self._pull = root.mT @ weighted, np.einsum("tr,tru->tu", target, weighted)

        self._steady = np.diag(
            unknowns.vector(spreads(unknowns, observations[-1].line, _OPEN_BIAS_SD, _OPEN_LINE_SD))
        )
        self._move_sd = {
            m: _LINE_MOVE_SD if m in LINE_MOVERS else _INSTRUMENT_MOVE_SD for m in unknowns.movers
        }

    def __len__(self) -> int:
        return len(self.observations)

    @cached_property
    def unexplained(self) -> Unexplained:
        design, effect = self._design(()), self.unknowns.effect
        weighted = self._information @ design
        precision, pull = self._normal(design, weighted, self._pull)
        spread = np.linalg.inv(np.linalg.cholesky(precision)).T
        absorbed = effect.T @ weighted @ spread
        return Unexplained(
            self.unknowns.movers,
            np.array([*self._move_sd.values()]) ** -2.0,
            self._pull @ effect - absorbed @ (pull @ spread),
            effect.T @ self._information @ effect,
            absorbed,
        )

    def fitted(self, moves: Sequence[Move]) -> tuple[Floats, Floats]:
        """Each move's size, and each recording's unknowns without its fresh wander."""
        design = self._design(moves)
        values = np.linalg.solve(*self._normal(design, self._information @ design, self._pull))
        sizes = values[len(values) - len(moves) :] * [self._move_sd[move.mover] for move in moves]
        return sizes, self._origin + design @ values

    def foretold(
        self, moves: Sequence[Move], weights: Floats, sound: Sequence[tuple[int, str, float]]
    ) -> tuple[Floats, Floats]:
        """The mean and covariance of the last recording's unknowns, from the recordings at these weights.

        Each of `sound` is a recording, a channel that had no fault in it, and how far such a channel errs.
        """
        design = self._design(moves)
        weighted = weights[:, None, None] * self._information @ design
        precision, pull = self._normal(design, weighted, weights[:, None] * self._pull)
        for recording, channel, sd in sound:
            row = design[recording, self.unknowns.names.index(channel)] / sd
            precision += np.outer(row, row)
        gain = np.linalg.solve(precision, design[-1].T).T
        return self._origin + gain @ pull, gain @ design[-1].T + self._wander.fresh @ self._wander.fresh.T

    def _design(self, moves: Sequence[Move]) -> Floats:
        """Recordings × unknowns × parameters."""
        steady = np.broadcast_to(self._steady, self._information.shape)
        moved = (np.outer(m.shape, self._move_sd[m.mover] * self.unknowns.moved_by(m.mover)) for m in moves)
        return np.dstack([steady, self._wander.lasting, *moved])

    @staticmethod
    def _normal(design: Floats, weighted: Floats, pull: Floats) -> tuple[Floats, Floats]:
        flat = design.reshape(-1, design.shape[-1]).T
        precision = flat @ weighted.reshape(-1, len(flat))
        return (precision + precision.T) / 2 + np.eye(len(flat)), flat @ pull.ravel()
