"""The open tuner: several starts race, and the best is finished and checked on every model."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pybridge.backends.open.tuning.course import ROUGH_TOLERANCE, TOLERANCE, Course
from pybridge.backends.open.tuning.integral import integral_starts
from pybridge.backends.open.tuning.minimax import Iterate
from pybridge.backends.open.tuning.starts import reduced_designs
from pybridge.backends.protocol import Map, TuneTask
from pybridge.controllers.structure import loop_scale
from pybridge.errors import SynthesisError
from pybridge.systems.connect import close_loop
from pybridge.systems.rounding import TINY
from pybridge.systems.scaling import balanced, natural_band
from pybridge.systems.system import Array

# Evaluations a start gets in each heat, and how many starts go on to the second.
_FIRST_HEAT, _SECOND_HEAT, _SURVIVORS = 30, 90, 3
# Shares of the cost: two leaders this near are in one valley, and a rival this near has a chance.
_TIED, _CLOSE = 0.005, 0.03
_HOP, _MOST_HOPS = 2.5, 30
_FINAL_EVALUATIONS, _POLISH, _ROUGH = 900, 100, 10
_WORKING_SET = 4
# On one model, the best valley counts as found when so many starts end within this share of it.
_WITNESSES, _SAME = 3, 1e-3
# There, this share of the starts outlasts the first third of the first heat.
_HOPEFUL = 0.4
# Beyond so many states, a step costs several times as much, and fewer starts go on.
_DEAR = 30
# The share of the cost that is given for a loop many times slower.
_PRICE_OF_CALM = 5e-4
_FASTEST_LOOP = 1e7


class Effort(NamedTuple):
    """A ``rough`` search stops early, and a ``deep`` one follows even a single start's valley.

    One ``by_chance`` leaves the full-order designs out of its starts.
    """

    rough: bool = False
    deep: bool = False
    by_chance: bool = False


def first_starts(
    task: TuneTask, rng: np.random.Generator, count: int, by_chance: bool = False
) -> list[Iterate]:
    """The warm start, the user's start, reduced full-order designs, and random controllers."""
    coordinates = task.coordinates
    nu, ny = coordinates.shape
    poles = np.linalg.eigvals(task.models.A)
    # A design for the least stable model has the best chance on the others.
    model = balanced(task.models.take(poles.real.max(axis=1, initial=-np.inf).argmax()))
    low, high = task.cost.band(natural_band(task.models, ny, nu))
    middle = loop_scale(model, ny, nu, float(np.sqrt(low * high)))
    known = [x for x in (task.warm, coordinates.initial) if x is not None][:1]
    if count > len(known) and not by_chance:
        known += reduced_designs(model, task.cost, coordinates, middle)
    starts = [Iterate(x, coordinates.typical(middle)) for x in known[:count]]
    while len(starts) < count:
        scale = loop_scale(model, ny, nu, float(low * (high / low) ** rng.uniform()))
        starts.append(Iterate(coordinates.random(scale, rng), coordinates.typical(scale)))
    return starts


def tune(task: TuneTask, spread: Map = map) -> Array:
    """The coordinates of the best controller found. Every loop is measured before it returns."""
    return valleys(task, spread, Effort())[0]


def valleys(task: TuneTask, spread: Map, effort: Effort) -> list[Array]:
    """The best controller; then the end of another valley, unmeasured, if one came close."""
    rng = np.random.default_rng(task.seed)
    count = len(task.models.A)
    band = task.cost.band(natural_band(task.models, *task.coordinates.shape[::-1]))
    thorough = not effort.rough and (is_thorough(task) or (effort.deep and _is_single(task)))
    course = Course(task, tuple(range(count)), band, thorough=thorough)
    if count > _WORKING_SET:
        if task.warm is None:
            chosen = np.linspace(0, count - 1, _WORKING_SET).astype(int)
        else:
            values = course.measure(task.warm)
            chosen = np.argsort(-_urgency(task, values), kind="stable")[:_WORKING_SET]
        chosen = np.union1d(chosen, [0]) if task.cost.nominal.any() else np.sort(chosen)
        course = replace(course, active=tuple(chosen.tolist()))

    # An informed start usually wins, so it needs fewer rivals, unless none of them stabilises.
    rivals = task.starts
    if task.warm is not None or task.coordinates.initial is not None:
        dear = _can_hop(task) or _is_scheduled(task)
        rivals = 1 + task.starts // (8 if dear and task.warm is not None else 4)
    for attempt in range(4):
        if attempt == 0:
            starts = first_starts(task, rng, rivals, effort.by_chance)
        else:
            starts = first_starts(task, rng, 4 + task.starts)
            starts += integral_starts(task, float(np.sqrt(band[0] * band[1])), rng)
        course = replace(course, persistent=attempt > 0 or count == 1)
        race = _thorough_race if thorough else _first_heat if effort.rough else _race
        ranked = race(course, starts[min(attempt, 1) :], spread)
        for winner in ranked[:2]:
            x, course = _finish(course, winner, _ROUGH if effort.rough else _FINAL_EVALUATIONS)
            if x is not None and effort.rough:
                return [x]
            if x is not None:
                close = [
                    s.x for s in ranked if s.converged and _SAME < s.merit - winner.merit < _CLOSE
                ]
                return [_calmed(course, _hopped(course, replace(winner, x=x), spread)), *close[:1]]
    blocks = " and every value of the unknown dynamics" if task.cost.robustness.blocks else ""
    raise SynthesisError(
        f"no stabilising controller of this structure was found for {count} model(s){blocks}, with "
        f"controller poles within {task.max_pole:.3g} rad/s. That is a search, not a proof: try "
        "a higher order, more starts, a higher pole limit or narrower ranges"
    )


def _first_heat(course: Course, starts: list[Iterate], spread: Map) -> list[Iterate]:
    return _heat(course, starts, _FIRST_HEAT + 2 * len(course.task.coordinates.lower), spread)


def _race(course: Course, starts: list[Iterate], spread: Map) -> list[Iterate]:
    """Two heats, unless the first is clear. Returns the stabilising starts, best first."""
    extra = 2 * len(course.task.coordinates.lower)
    ranked = _first_heat(course, starts, spread)
    if len(ranked) < 2 or ranked[1].merit < ranked[0].merit + _TIED:
        return ranked
    # Against a warm start, only a rival that is close already has a chance.
    reach = np.inf if course.task.warm is None else ranked[0].merit + _CLOSE
    if (kept := sum(start.merit < reach for start in ranked[:_SURVIVORS])) > 1:
        ranked[:kept] = _heat(course, ranked[:kept], _SECOND_HEAT + extra, spread)
    return ranked


def _heat(course: Course, starts: list[Iterate], budget: int, spread: Map) -> list[Iterate]:
    """The stabilising starts, best first."""
    ended, going = ([s for s in starts if s.converged == state] for state in (True, False))
    ended += spread(partial(course.run, evaluations=budget), going)
    return sorted((s for s in ended if s.merit < np.inf), key=lambda start: start.merit)


def _witnesses(starts: list[Iterate]) -> int:
    best = min(start.merit for start in starts)
    return sum(start.merit < best + _SAME for start in starts)


def _thorough_race(course: Course, starts: list[Iterate], spread: Map) -> list[Iterate]:
    """Early places say little in a hard landscape, so more starts go on until some agree."""
    third = (_FIRST_HEAT + 2 * len(course.task.coordinates.lower)) // 3
    ranked = _heat(course, starts, third, spread)
    kept = max(round(_HOPEFUL * len(starts)), _WITNESSES + 1)
    if len(starts) > 1:
        ranked[:kept] = _heat(course, ranked[:kept], 2 * third, spread)
    # A warm start is the end of such a search, and only its best rival goes on.
    finalists = 2 if course.task.warm is not None else max(2 * len(starts) // 3, 2)
    if course.task.models.states > _DEAR:
        finalists = min(finalists, 4)
    for first in range(0, min(len(ranked), finalists), 2):
        rival = min(start.merit for start in ranked) if first else np.inf
        pair = np.s_[first : first + 2]
        ranked[pair] = spread(partial(course.deepened, rival=rival), ranked[pair])
        if _witnesses(ranked) >= _WITNESSES:
            break
    return sorted(ranked, key=lambda start: start.merit)


def is_thorough(task: TuneTask) -> bool:
    """One model has no later round in which to make up for a poor valley."""
    return _is_single(task) and task.starts > 1


def _is_single(task: TuneTask) -> bool:
    return len(task.models.A) == 1 and not task.cost.robustness.blocks


def _is_scheduled(task: TuneTask) -> bool:
    return task.coordinates_at(0) is not task.coordinates


def _can_hop(task: TuneTask) -> bool:
    # One coefficient of a surface that is moved far makes no better valley, only a kink.
    named = task.coordinates.free is None and not _is_scheduled(task)
    return named and task.starts > 1 and 0 < len(task.coordinates.lower) <= _MOST_HOPS


def _hopped(course: Course, best: Iterate, spread: Map) -> Array:
    """Named numbers that matter little, such as filter poles, often have a better valley far off.

    Each is moved a long way in both directions, and the two moves that cost least are followed.
    """
    task, coordinates = course.task, course.task.coordinates
    # A valley outlasts a few more models, so a growing grid is asked again when it has doubled.
    if not _can_hop(task) or (task.warm is not None and len(task.models.A).bit_count() > 1):
        return best.x
    moves = _HOP * np.vstack([np.diag(best.typical), -np.diag(best.typical)])
    trials = np.clip(best.x + moves, coordinates.lower, coordinates.upper)
    far = trials[np.abs((trials - best.x) / best.typical).max(axis=1) > _HOP / 2]
    starts = [Iterate(x, best.typical) for x in (best.x, *far)]
    here, *hops = spread(partial(course.run, evaluations=0), starts)
    nearest = sorted(
        (hop for hop in hops if hop.merit < here.merit + 0.5), key=lambda hop: hop.merit
    )
    ends = spread(partial(course.run, evaluations=30 + 2 * len(best.x)), nearest[:2])
    leader = min(ends, key=lambda end: end.merit, default=here)
    if leader.merit < here.merit - 10 * TOLERANCE:
        x, rank = _finish(course, leader)[0], task.cost.rank
        if x is not None and rank(course.measure(x)) < rank(course.measure(best.x)):
            return x
    return best.x


def _calmed(course: Course, x: Array) -> Array:
    """Where the optimum lies at infinite gain, the last decades of gain buy next to nothing."""
    task, coordinates = course.task, course.task.coordinates
    if coordinates.free is None:
        return x
    controller = coordinates.controller(x)
    natural = np.abs(np.linalg.eigvals(controller.A)).max(initial=course.band[1])
    speed = np.abs(np.linalg.eigvals(close_loop(task.models, controller).A)).max(initial=0.0)
    gains = np.nonzero(coordinates.free)[0] >= coordinates.order
    offers = [(natural * factor, _PRICE_OF_CALM) for factor in (1e2, 1e3, 1e4)]
    # A cost that falls to zero would otherwise drive the loop beyond double precision.
    offers.append((_FASTEST_LOOP * max(course.band[1], 1.0), np.inf))
    offers = [(limit, price) for limit, price in offers if speed >= 3 * limit]
    if not offers or not gains.any():
        return x
    before = task.cost.rank(course.measure(x))
    for limit, price in offers:
        start = np.where(gains, limit / speed * x, x)
        reach = np.where(gains, np.abs(start[gains]).max(), np.inf)
        typical = np.abs(start) + np.abs(start[gains]).max() / 1000
        calm = _finish(replace(course, reach=reach), Iterate(start, typical))[0]
        if calm is not None:
            after = task.cost.rank(course.measure(calm))
            if after[0] <= before[0] and after[1] <= before[1] * (1 + price):
                return calm
    return x


def _urgency(task: TuneTask, values: Array) -> Array:
    """How close each model is to being the worst, on the cost or on a hard goal."""
    finite = np.isfinite(values).all(axis=1)
    urgency = np.full(len(values), np.inf)
    if finite.any():
        urgency[finite] = task.cost.excess(values[finite], values[finite])
    return urgency


def _finish(
    course: Course, best: Iterate, most: int = _FINAL_EVALUATIONS
) -> tuple[Array | None, Course]:
    """Converge, widening the working set until no other model, and no missed peak, is worse."""
    task, cost = course.task, course.task.cost
    kept: tuple[tuple[float, float], Array] | None = None
    budget = min(_POLISH, most) if course.thorough and best.converged else most
    for _ in range(12 + len(task.models.A) // 4):
        best, before, budget = course.run(best, budget, not course.thorough), best, most
        if before.merit < np.inf and not course.is_surely_stable(best.x, course.active):
            best = before
        if best.merit == np.inf:
            break
        values = course.measure(best.x)
        active = values[list(course.active)]
        controller = task.coordinates_at(np.s_[:]).controller(best.x)
        slow_enough = np.abs(np.linalg.eigvals(controller.A)).max(initial=0.0) <= task.max_pole
        rank = task.cost.rank(values)
        stable = np.isfinite(values).all() or (
            not cost.robustness.blocks and course.is_surely_stable(best.x, range(len(values)))
        )
        if stable and slow_enough and (kept is None or rank < kept[0]):
            kept = (rank, best.x)
        if not np.isfinite(active).all():
            break
        excess = cost.excess(values, active)
        worse = [i for i in np.argsort(-excess)[:3].tolist() if excess[i] > 1 + 5 * TOLERANCE]
        missed = _missed_peaks(course, best, active)
        if worse or missed:
            course = replace(course, active=(*course.active, *worse), hints=course.hints + missed)
        elif (not slow_enough or (rank[0] > 1 and not cost.hard.all())) and course.penalty < 1e3:
            course = replace(course, penalty=10 * course.penalty)
        else:
            break
    return (None if kept is None else kept[1]), course


def _missed_peaks(course: Course, best: Iterate, active: Array) -> tuple[float, ...]:
    """Peak frequencies of the worst model, if the exact cost exceeds what the descent saw."""
    task = course.task
    totals = task.cost.total(active)
    slack = 2 * ROUGH_TOLERANCE if task.cost.robustness.blocks else 5 * TOLERANCE
    if len(course.hints) > 12 or np.log(totals.max() + TINY) < best.merit + slack:
        return ()
    return course.peaks(best.x, course.active[int(totals.argmax())])
