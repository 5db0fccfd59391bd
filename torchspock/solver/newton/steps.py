"""The loop of predictor-corrector steps whose best point is a Newton direction's target."""

from torchspock.solver.batch import Active
from torchspock.solver.newton.bookkeeping import NewtonBatch
from torchspock.solver.newton.start import Start


def newton_steps(active: Active, start: Start, max_steps: int) -> None:
    """Step from `start`, which is overwritten, until each sample is solved, proved infeasible, or stalls.

    The termination test costs most of a step for the whole batch. So a sample that is due for it waits, and the waiting
    are tested together: when no sample steps, or when enough wait to be worth dropping.
    """
    batch = NewtonBatch(active, start, max_steps)
    for _ in range(max_steps):
        outcome = batch.step()
        if outcome.is_routine:
            continue
        is_near = batch.pause_due(outcome)
        if outcome.may_certify:
            batch.certify_blocked()
        if batch.num_stepping and not batch.is_worth_dropping():
            continue
        batch.test_waiting(is_near)
        if batch.num_stepping == 0 or outcome.is_late:
            break
        if batch.needs_exact_backend() or batch.is_worth_dropping():
            batch.rebuild()
