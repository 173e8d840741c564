"""Keeping a run on disk, and deciding what of a stored run still holds."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pybridge.allocation.loop import stop_reason
from pybridge.allocation.records import Round
from pybridge.allocation.settings import ADJUSTABLE, Settings
from pybridge.allocation.start import point_limit
from pybridge.analysis.models import Entry, ModelStore
from pybridge.errors import InputError
from pybridge.files.atomic import FileHeld
from pybridge.files.fingerprint import fingerprint, same_numbers
from pybridge.files.runs import RUN_FILE, Run, Written, journal_model, write_run
from pybridge.problem import Problem, cost_of, measured_plant
from pybridge.systems.loop import Loop
from pybridge.systems.transfer_matrix import response_difference

_ANOTHER = "the stored run belongs to a different problem"
# The relative accuracy to which a stored cost or response must be met again.
_SAME_COST = 1e-7


def resumed_settings(stored: Settings, given: dict[str, Any]) -> Settings:
    """Options that are left out keep their stored values."""
    for name, value in given.items():
        # Those that change the problem are checked by its fingerprint.
        fixed = name not in (*ADJUSTABLE, "kind", "order", "norm")
        if fixed and value != getattr(stored, name):
            raise InputError(
                f"the stored run has {name} = {getattr(stored, name)}, not {value}; leave the "
                "option out, or start a new run in another folder"
            )
    return replace(stored, **given)


def new_run(problem: Problem, settings: Settings) -> Run:
    box, delays = problem.plant.box, problem.plant.delays
    paid, order = np.zeros((0, len(box))), delays.order if delays else None
    return Run(fingerprint(problem), settings, box, paid, pade_order=order)


def continued_run(stored: Run, problem: Problem, settings: Settings) -> Run:
    """The rounds that an unbroken run with these settings would have had too."""
    run = new_run(problem, settings)
    if not _same_problem(stored, run, problem):
        raise InputError(f"{_ANOTHER}: its plant, ranges, goals or structure differ")
    # A hash cannot see all that a function reads, and a proof must not rest on that.
    proved = any(done.finding.evidence.proof for done in stored.rounds)
    if proved or stored.fingerprint.code != run.fingerprint.code:
        _spot_check(stored.models, problem)
    old, new = point_limit(problem, stored.settings), point_limit(problem, settings)
    rounds = stored.rounds
    if problem.kind == "lpv" and not stored.fingerprint.has_numbers_of(run.fingerprint):
        # A warm start belongs to the states that the plant had then.
        rounds = [replace(r, candidate=replace(r.candidate, coordinates=None)) for r in rounds]
    if rounds and (len(rounds[-1].grid) > new or (settings.method == "dense" and new != old)):
        raise InputError(f"the stored run has {len(rounds[-1].grid)} points, which cannot be {new}")
    spent = len({point.tobytes() for point in [*stored.paid, *(p for p, _ in stored.models)]})
    if settings.budget is not None and settings.budget < spent:
        raise InputError(f"the stored run has already evaluated {spent} models, over the budget")
    before = (old, stored.settings.budget, stored.settings.time_limit)
    changed = before != (new, settings.budget, settings.time_limit)
    if rounds and changed and (stop_reason(rounds[-1], old) or stop_reason(rounds[-1], new)):
        # A final round is searched harder than the others, so it is done again.
        rounds = rounds[:-1]
    elif (
        rounds
        and stored.fingerprint.digest != run.fingerprint.digest
        and _is_final(rounds[-1], new, problem)
    ):
        # A verdict holds for the very numbers that it was reached on, and for no others.
        rounds, run.unexamined = rounds[:-1], rounds[-1].candidate
    paid = stored.paid[: rounds[-1].evaluations if rounds else 0]
    return replace(run, rounds=rounds, paid=paid, models=stored.models)


def _is_final(done: Round, limit: int, problem: Problem) -> bool:
    """Whether a round holds the verdict. A costly plant's search alone is not worth redoing."""
    searched_only = problem.plant.function and not done.finding.evidence.proof
    return stop_reason(done, limit) is not None and not searched_only


def _same_problem(stored: Run, run: Run, problem: Problem) -> bool:
    old, new = stored.fingerprint, run.fingerprint
    if old.rules_out(new) or not same_numbers(stored.box.ranges, run.box.ranges):
        return False
    if old.has_numbers_of(new) or not stored.rounds:
        return True
    # The numbers leave a doubt, so the last controller must cost on its grid what it did.
    done, known = stored.rounds[-1], {point.tobytes(): model for point, model in stored.models}
    plant, cost = measured_plant(problem), None
    for point, values in zip(done.grid, done.finding.evidence.values, strict=False):
        model = known.get(point.tobytes()) or plant.model(point)
        loop = Loop(model, done.candidate.law.at(point))
        cost = cost or cost_of(problem, model).given_nominal(loop, True)
        for (value, bound, _), then in zip(cost.measurements(loop, True), values, strict=True):
            if not value * (1 - _SAME_COST) <= then <= bound * (1 + _SAME_COST):
                return False
    return True


def _spot_check(models: list[Entry], problem: Problem) -> None:
    """The model function was edited, perhaps only to mend a failure. Its answers decide."""
    kept = [(point, model) for point, model in models if model is not None]
    for point, model in kept[:1] + kept[1:][-1:]:
        now = measured_plant(problem).model(point)
        same = now.sizes == model.sizes and same_numbers(model.packed, now.packed)
        # Only LPV design cares what the states mean.
        if not same and now.sizes == model.sizes and problem.kind == "robust":
            new, old = (np.poly(np.linalg.eigvals(one.A)) for one in (now, model))
            same = np.allclose(new, old, rtol=_SAME_COST, atol=0.0) and (
                response_difference(now, model) <= _SAME_COST
            )
        if not same:
            where = problem.plant.box.describe(point)
            raise InputError(f"{_ANOTHER}: the model function gives another model at {where}")


class Checkpoints:
    """Saves a run as it goes, if it has a folder. ``note`` says if the last save was left out."""

    def __init__(self, folder: Path | None, run: Run) -> None:
        self.folder, self.run, self.note = folder, run, ""
        self._written = None if folder is None else Written()

    def keep_model(self, entry: Entry) -> None:
        if self.folder is None:
            return
        # The model is in memory too, and the next save writes it.
        with suppress(FileHeld):
            if not (self.folder / RUN_FILE).exists():
                write_run(self.folder, self.run)
            journal_model(self.folder, entry)

    def save(self, store: ModelStore) -> None:
        run = self.run
        run.paid = np.reshape(list(store.paid.values()), (len(store.paid), len(run.box)))
        run.models = list(store.kept.values())
        if self.folder is None:
            return
        try:
            write_run(self.folder, run, self._written)
            self.note = ""
        except FileHeld:
            # Each save holds the whole run, so one that is missed is not worth the run.
            self.note = f"{RUN_FILE} lacks the last rounds, as another program had it open"
