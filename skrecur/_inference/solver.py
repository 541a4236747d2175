"""Newton's method, for likelihoods and for estimating equations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from skrecur._inference.linear import solve
from skrecur._typing import Array

_HALVINGS = 40
# No step changes a linear predictor by more than this, which keeps exp() finite.
_LONGEST_MOVE = 200.0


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
        """Minus their derivative, or its expectation."""


State = TypeVar("State", bound=Evaluation)


@dataclass(frozen=True)
class Solution(Generic[State]):
    """Where the solver stopped.

    Attributes
    ----------
    infinite
        The parameters that were still running when the equations had gone flat.
    unsettled
        The parameters that were still moving when the iterations ran out.
    """

    value: Array
    state: State
    iterations: int
    infinite: Array
    unsettled: Array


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
    """
    value, none = start.astype(float), np.zeros(len(start), dtype=bool)
    index = np.flatnonzero(~none if free is None else free)
    state = evaluate(value) if state is None else state
    last_move = np.inf
    for iteration in range(1, max_iter + 2):
        step = np.zeros(len(value))
        step[index] = solve(state.information[index][:, index], state.score[index])
        move = np.abs(step) * reach
        longest = move.max(initial=0.0)
        here = Solution(value, state, min(iteration, max_iter), none, none)
        if longest < tol:
            return here
        # Near a finite root the steps shrink fast. Towards infinity they keep their length.
        flat = abs(step @ state.score) < 1e-11 * size
        if flat and longest > 0.9 * last_move:
            return replace(here, infinite=move > 1e-2)
        shortened = step * min(1.0, _LONGEST_MOVE / longest)
        if iteration > max_iter or not (
            found := _line_search(evaluate, value, state, shortened, index, size)
        ):
            break
        (value, state), last_move = found, longest
    # Estimates that have run until exp() gave out never get as far as looking flat.
    if longest > 1e-2 and np.max(np.abs(value) * reach) > _LONGEST_MOVE:
        return replace(here, infinite=move > 1e-2 * min(longest, 1.0))
    return replace(here, unsettled=~(move < tol))


def _line_search(
    evaluate: Callable[[Array], State],
    value: Array,
    state: State,
    step: Array,
    index: Array,
    size: float,
) -> tuple[Array, State] | None:

    def merit(candidate: State) -> float:
        if candidate.objective is not None:
            return candidate.objective
        score = candidate.score[index]
        return -abs(float(score @ solve(state.information[index][:, index], score)))

    target = merit(state)
    target -= 1e-12 * (abs(target) + size)
    for _ in range(_HALVINGS):
        with np.errstate(all="ignore"):
            trial = evaluate(value + step)
            finite = np.isfinite(trial.score).all() and np.isfinite(trial.information).all()
            if finite and np.isfinite(reached := merit(trial)) and reached >= target:
                return value + step, trial
        step = step / 2
    return None
