"""The likelihood of events, and of death if it is modelled, with the free baselines profiled out.

The parameters are each intensity's dense parameters, the power, and the log frailty variance.
The likelihood is concave in the steps, and its curvature there can be applied in linear time. So
conjugate gradients give both their maximum and the exact information of the profile likelihood.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skrecur._inference.frailty.integrals import integrate
from skrecur._inference.frailty.intensities import Baseline
from skrecur._inference.linear import eigen, scale_rows
from skrecur._inference.solver import Solution, newton
from skrecur._utils.typing import Array

_MOST_ITERATIONS = 300
# Within this much log likelihood of the maximum over the steps, a quadratic approximation is used.
_NEAR = 0.02


@dataclass(frozen=True)
class Frailty:
    """The intensities of the events and of any deaths, and each subject's weight.

    Attributes
    ----------
    linked
        Whether the power can differ from 0.
    frail
        Whether the frailty variance can differ from 0.
    free
        Marks the parameters that are being searched over.
    """

    sources: tuple[Baseline, ...]
    weight: Array
    linked: bool = False
    frail: bool = True
    free: Array | bool = True

    def split(self, values: Array, steps: bool = False) -> list[Array]:
        """Each intensity's part of the parameters, or of the steps."""
        sizes = [len(source.step_weight) if steps else source.dense for source in self.sources]
        return np.split(values, np.cumsum(sizes))[:-1]

    def maximise(
        self, start: Array, steps: Array, free: Array, max_iter: int, tol: float
    ) -> Solution["Profile"]:
        """Maximise the profile likelihood in the free parameters."""
        model = replace(self, free=free)
        best = model.profile(start, steps)

        def evaluate(value: Array) -> Profile:
            nonlocal best
            moved = best.steps - (best.following @ (value - best.value)).clip(-5, 5)
            trial = model.profile(value, moved, best.following)
            best = trial if trial.objective > best.objective - 1e-3 else best
            return trial

        reach = [
            np.pad(s.problem.reach, (0, s.dense - len(s.problem.reach)), constant_values=1)
            for s in self.sources
        ]
        size = sum(source.problem.size for source in self.sources)
        return newton(
            evaluate,
            start,
            # A large reach keeps the steps in the power and the variance short.
            reach=np.concatenate([*reach, [4.0, 4.0]]),
            size=size,
            max_iter=max_iter,
            tol=tol,
            free=free,
            state=best,
            longest_move=6.0,
            noise=1e-8 * size,
        )

    def profile(self, value: Array, steps: Array, guess: Array | None = None) -> "Profile":
        """Maximise over the steps, starting from those given, and evaluate the likelihood there."""
        point = Point(self, value, steps)
        for _ in range(50):
            change = point.solve(point.step_score[:, None], 1e-4)[:, 0]
            if not point.step_score @ change > 2 * _NEAR * self.weight.mean():
                break
            change /= max(1.0, np.abs(change).max() / 2)
            for _ in range(20):
                trial = Point(self, value, point.steps + change)
                if trial.log_likelihood >= point.log_likelihood:
                    break
                change /= 2
            else:
                break
            point = trial
        return Profile(point, change, guess)


class Point:
    """The likelihood and its derivatives at one value of the parameters and the steps."""

    def __init__(self, model: Frailty, value: Array, steps: Array) -> None:
        self.model, self.value, self.steps = model, value, steps
        pairs = zip(model.sources, model.split(value), model.split(steps, True), strict=True)
        self.parts = parts = [source.at(dense, log_jumps) for source, dense, log_jumps in pairs]
        none = np.zeros(len(model.weight))
        died, hazard = (parts[1].source.count, parts[1].total) if len(parts) > 1 else (none, none)
        power, variance = value[-2] if model.linked else None, np.exp(value[-1]) * model.frail
        self.integrals = integrate(
            parts[0].source.count, died, parts[0].total, hazard, power, variance
        )
        log_rates = sum(part.log_rates for part in parts)
        self.log_likelihood = float(model.weight @ self.integrals.log) + log_rates
        self._second = model.weight * self.integrals.second
        self._means = -model.weight * self.integrals.first[: len(parts)]
        self._diagonal = np.concatenate(
            [p.pull(m) for p, m in zip(parts, self._means, strict=True)]
        )
        self.step_score = np.concatenate([s.step_weight for s in model.sources]) - self._diagonal

    def _times_information(self, change: Array) -> Array:
        """Multiply changes in the steps by the information matrix of the steps."""
        changes = self.model.split(change, True)
        pushed = [part.push(steps) for part, steps in zip(self.parts, changes, strict=True)]
        result = scale_rows(self._diagonal, change)
        blocks = self.model.split(result, True)
        for index, (part, block) in enumerate(zip(self.parts, blocks, strict=True)):
            moved = [scale_rows(self._second[index, k], values) for k, values in enumerate(pushed)]
            block -= part.pull(sum(moved[1:], moved[0]))
        return result

    def solve(self, right: Array, tolerance: float, guess: Array | None = None) -> Array:
        """Solve a linear system whose matrix is the information of the steps.

        These conjugate gradients take all columns at once, which SciPy's solvers cannot.
        """

        def inner(first: Array, second: Array) -> Array:
            return np.einsum("kc,kc->c", first, second)

        if not right.size:
            return np.zeros(right.shape)
        inverse = 1 / self._diagonal[:, None]
        solution = np.zeros(right.shape) if guess is None else guess.copy()
        residual = right.copy() if guess is None else right - self._times_information(solution)
        direction = inverse * residual
        target = tolerance**2 * inner(right, inverse * right) + 1e-280
        size = inner(residual, direction)
        for _ in range(_MOST_ITERATIONS):
            if not (size > target).any():
                break
            curved = self._times_information(direction)
            curvature = np.maximum(inner(direction, curved), 1e-300)
            length = np.where(size > 1e-6 * target, size / curvature, 0.0)
            solution += length * direction
            residual -= length * curved
            scaled = inverse * residual
            size, before = inner(residual, scaled), size
            direction = scaled + size / np.maximum(before, 1e-300) * direction
        return solution

    def step_scores(self, direction: Array) -> Array:
        """Subjects × columns: each subject's weighted score along directions in the steps."""
        pieces = zip(self.parts, self.model.split(direction, True), self._means, strict=True)
        scores = [
            scale_rows(self.model.weight, part.at_events(move)) - scale_rows(mean, part.push(move))
            for part, move, mean in pieces
        ]
        return sum(scores[1:], scores[0])

    def scores(self) -> Array:
        """Each subject's weighted score with the steps held fixed, as subjects × parameters."""
        weight = self.model.weight
        dense = [
            scale_rows(weight, part.source.observed) - scale_rows(mean, part.gradient)
            for part, mean in zip(self.parts, self._means, strict=True)
        ]
        return np.hstack([*dense, (weight * self.integrals.first[2:]).T])

    def information(self) -> tuple[Array, Array]:
        """The information of the parameters, and the mixed block (steps × parameters)."""
        parts, size = self.parts, len(self.value)
        blocks = self.model.split(np.arange(size))
        dense, mixed = np.zeros((size, size)), []
        for index, (part, block) in enumerate(zip(parts, blocks, strict=True)):
            moved = [
                scale_rows(self._second[index, k], other.gradient) for k, other in enumerate(parts)
            ]
            whole = np.hstack([*moved, self._second[index, 2:].T])
            curvature, with_steps = part.curvature(self._means[index])
            dense[block] = -part.gradient.T @ whole
            dense[np.ix_(block, block)] += curvature
            mixed.append(-part.pull(whole))
            mixed[-1][:, block] += with_steps
        dense[-2:, :-2] = dense[:-2, -2:].T
        dense[-2:, -2:] = -self._second[2:, 2:].sum(axis=2)
        return dense, np.vstack(mixed)


class Profile:
    """The profile likelihood, from a point near the best steps and Newton's update to them.

    Attributes
    ----------
    following
        Minus the derivative of the best steps in the parameters, as steps × parameters.
    """

    def __init__(
        self, point: Point, change: Array, guess: Array | None, tolerance: float = 1e-2
    ) -> None:
        self.point, self.value, self.steps = point, point.value, point.steps + change
        self.objective = point.log_likelihood + float(point.step_score @ change) / 2
        dense, mixed = point.information()
        self.following = point.solve(mixed, tolerance, guess)
        self.score = np.ones(len(point.model.weight)) @ point.scores() - mixed.T @ change
        lost = mixed.T @ self.following
        self.observed = dense - (lost + lost.T) / 2

    @cached_property
    def information(self) -> Array:
        """The observed information, made positive where the likelihood is not yet concave."""
        matrix = self.observed.copy()
        used = np.flatnonzero((matrix.diagonal() != 0) & self.point.model.free)
        scale = np.sqrt(np.abs(matrix.diagonal()[used]))
        if not np.isfinite(matrix).all() or not len(used):
            return matrix
        roots, vectors = eigen(matrix[np.ix_(used, used)] / scale / scale[:, None])
        if roots[0] < 0:
            positive = vectors * np.maximum(np.abs(roots), 1e-2) @ vectors.T
            matrix[np.ix_(used, used)] = positive * scale * scale[:, None]
        return matrix

    def exactly(self) -> "Profile":
        """Recompute the profile likelihood, with the information to full precision."""
        point = Point(self.point.model, self.value, self.steps)
        return Profile(point, np.zeros(len(self.steps)), self.following, 1e-7)

    def scores(self) -> Array:
        """Subjects × parameters: the weighted efficient scores."""
        return self.point.scores() - self.point.step_scores(self.following)
