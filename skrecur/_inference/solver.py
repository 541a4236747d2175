"""Newton's method, for likelihoods and for estimating equations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Generic, Protocol, Self, TypedDict, TypeVar

import numpy as np
from scipy import optimize
from scipy.linalg import block_diag

from skrecur._inference.factored import beside
from skrecur._inference.linear import solve
from skrecur._inference.sandwich import sandwich
from skrecur._utils.typing import Array

_HALVINGS = 40
# No step changes a linear predictor by more than this, which keeps exp() finite.
_LONGEST_MOVE = 200.0


class SolverOptions(TypedDict):
    """The iteration limit and the tolerance of `newton`."""

    max_iter: int
    tol: float


class Evaluation(Protocol):
    """Estimating equations at one value of the parameters."""

    @property
    def objective(self) -> float | None:
        """What the equations maximise, if anything."""

    @property
    def score(self) -> Array:
        """The value of the equations."""

    @property
    def information(self) -> Array:
        """Minus the derivative of the equations, or its expectation."""


State = TypeVar("State", bound=Evaluation)


@dataclass(frozen=True)
class Solution(Generic[State]):
    """The result of Newton's method.

    Attributes
    ----------
    step
        The step that would have come next.
    infinite
        Marks the parameters that diverge: they kept moving although the score was nearly 0.
    unsettled
        Marks the parameters that had not converged when the iterations ran out.
    """

    value: Array
    state: State
    iterations: int
    step: Array
    infinite: Array
    unsettled: Array


@dataclass(frozen=True)
class Solved:
    """An estimate with its uncertainty, on the scale on which it was solved for.

    Attributes
    ----------
    kept
        Marks the estimable parameters among all. The other fields hold only these.
    influences
        Clusters × parameters; their sandwich is the covariance.
    runaway
        The direction in which the estimate runs to infinity; zeros if it does not.
    """

    kept: Array
    value: Array
    influences: Array
    naive_covariance: Array
    runaway: Array
    unsettled: Array

    @classmethod
    def of(cls, kept: Array, solution: Solution[State], influences: Array, naive: Array) -> Self:
        """Add the uncertainty to a solution."""
        runaway = solution.step * solution.infinite.any()
        return cls(kept, solution.value, influences, naive, runaway, solution.unsettled)

    def covariance(self, naive: bool) -> Array:
        """The naive or the robust covariance. One cluster has no robust one."""
        if naive:
            return self.naive_covariance
        return sandwich(self.influences) * (1.0 if len(self.influences) > 1 else np.nan)

    def plus(self, value: float, influences: Array, naive_variance: float) -> Self:
        """Append one more parameter."""
        return type(self)(
            np.append(self.kept, True),
            np.append(self.value, value),
            beside([self.influences, influences]),
            block_diag(self.naive_covariance, naive_variance),
            np.append(self.runaway, 0.0),
            np.append(self.unsettled, False),
        )


@dataclass(frozen=True)
class Extra:
    """Extra parameters, whose product with each row's `loadings` is added to its log mean.

    `solved` holds the uncertainty of the fit's parameters, followed by that of the extra ones.
    """

    solved: Solved
    loadings: Array


def newton(
    evaluate: Callable[[Array], State],
    start: Array,
    *,
    reach: Array,
    size: float,
    max_iter: int = 100,
    tol: float = 1e-8,
    free: Array | None = None,
    state: State | None = None,
    longest_move: float = _LONGEST_MOVE,
    noise: float = 0.0,
) -> Solution[State]:
    """Solve ``score = 0``, halving any step that does not help.

    Parameters
    ----------
    reach
        How far a unit change in each parameter can move a linear predictor. Steps are
        judged on that scale, so convergence does not depend on units.
    size
        The order of magnitude of the information, such as the number of events.
    free
        The parameters to solve for; the others stay at `start`.
    state
        The evaluation at `start`, if the caller has it.
    noise
        The numerical error of the objective. A step that lowers it by no more is accepted.
    """
    value, none = start.astype(float), np.zeros(len(start), dtype=bool)
    index = np.flatnonzero(~none if free is None else free)
    state = evaluate(value) if state is None else state
    last_move, metric = np.inf, state.information
    for iteration in range(1, max_iter + 2):
        step = np.zeros(len(value))
        step[index] = solve(state.information[index][:, index], state.score[index])
        # Far towards infinity the information underflows, and the square of a step would overflow.
        step = step.clip(-1e100, 1e100)
        move = np.abs(step) * reach * _uncancelled(step, metric)
        longest = move.max(initial=0.0)
        here = Solution(value, state, min(iteration, max_iter), step, none, none)
        if longest < tol:
            return here
        # Near a finite root the steps shrink fast. Towards infinity they keep their length.
        flat = abs(step @ state.score) < 1e-11 * size
        if flat and longest > 0.9 * last_move:
            return replace(here, infinite=move > 1e-2)
        shortened = step * min(1.0, longest_move / longest)
        if iteration > max_iter or not (
            found := _line_search(evaluate, value, state, shortened, index, size, noise)
        ):
            break
        (value, state), last_move = found, longest
    # A diverging estimate can overflow exp() before its score is near 0.
    if (
        longest > 1e-2
        and np.max(np.abs(value) * reach) * _uncancelled(value, metric) > _LONGEST_MOVE
    ):
        return replace(here, infinite=move > 1e-2 * min(longest, 1.0))
    return replace(here, unsettled=~(move < tol))


def _uncancelled(step: Array, metric: Array) -> float:
    """A factor on a step's length: 1, or less if its parts cancel, as for collinear columns."""
    apart = step**2 @ np.abs(metric.diagonal())
    return min(1.0, 20 * float(np.sqrt(abs(step @ metric @ step) / apart))) if apart > 0 else 1.0


def _line_search(
    evaluate: Callable[[Array], State],
    value: Array,
    state: State,
    step: Array,
    index: Array,
    size: float,
    noise: float,
) -> tuple[Array, State] | None:

    def merit(candidate: State) -> float:
        if candidate.objective is not None:
            return candidate.objective
        score = candidate.score[index]
        return -abs(float(score @ solve(state.information[index][:, index], score)))

    target = merit(state)
    target -= 1e-12 * (abs(target) + size) + noise
    for _ in range(_HALVINGS):
        with np.errstate(all="ignore"):
            trial = evaluate(value + step)
            finite = np.isfinite(trial.score).all() and np.isfinite(trial.information).all()
            if finite and np.isfinite(reached := merit(trial)) and reached >= target:
                return value + step, trial
        step = step / 2
    return None


def nonnegative_root(equation: Callable[[float], float], scale: float, lower: float = 0.0) -> float:
    """The root of a decreasing equation, or `lower` if the equation is not positive there.

    `scale` is a guess at the size of the root. The result is infinite if there is no root.
    """
    known, upper = cache(equation), scale
    if not known(lower) > 0:
        return lower
    while known(upper) > 0:
        if upper > 1e12 * scale:
            return np.inf
        lower, upper = upper, 4 * upper
    # SciPy keeps the function in a reference cycle, so the equation and its data go in `args`.
    found = optimize.brentq(_apply, lower, upper, args=(known,), xtol=1e-11 * scale, rtol=1e-10)
    return float(found)


def _apply(value: float, equation: Callable[[float], float]) -> float:
    return equation(value)


def dispersion_roots(equation: Callable[[float], float], largest_mean: float) -> list[float]:
    """Find on a grid every dispersion at which an equation crosses 0 from above.

    One subject with very many events can make it negative at 0, and positive further on.
    """
    smallest = 0.3 / max(largest_mean, 1.0)
    grid = np.append(0.0, smallest * 2.5 ** np.arange(np.log(30 / smallest) / np.log(2.5)))
    known = cache(equation)
    positive = [known(dispersion) > 0 for dispersion in grid]
    return [
        nonnegative_root(known, 2.5 * max(lower, smallest / 2.5), lower)
        for lower, here, after in zip(grid, positive, [*positive[1:], False], strict=True)
        if here and not after
    ]
