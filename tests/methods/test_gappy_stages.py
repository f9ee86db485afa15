"""The stages of a fit through gaps keep to their budgets, and resume as they were left."""

import pytest

import teraeof as te
from samples import clouded, field

GAPPY = clouded(field(spreads=[3, 2]), 0.3)


def test_an_empty_holdout_is_refused_again_from_its_checkpoint(tmp_path):
    only_gaps = GAPPY.isnull()
    for _attempt in range(2):
        with pytest.raises(te.InputError, match="No observed entry is held out"):
            te.gappy_eof(GAPPY, holdout=only_gaps, max_modes=2, checkpoint=tmp_path)


@pytest.mark.filterwarnings("ignore::teraeof.ConvergenceWarning", "ignore:The held-out error")
def test_marquardt_steps_keep_to_the_budget_of_a_trial_rank(monkeypatch):
    monkeypatch.setattr("teraeof.methods.gappy.estimators.fitter._MAX_TRIAL_SWEEPS", 20)
    events = []
    result = te.gappy_eof(GAPPY, shrinkage=0, max_modes=3, progress=events.append)

    assert result.eigenvalues.size == 2  # so the final stage adds no sweeps of rank 3
    stages = [event.stage for event in events if event.done]
    assert 0 < stages.count("sweep, rank 3") <= 20


class Stop(Exception):
    """Interrupts a run from its progress callback."""


def test_an_unshrunk_fit_does_not_warm_up_again_when_it_resumes(tmp_path):
    whole = te.gappy_eof(GAPPY, 2, shrinkage=0, tol=1e-7)
    sweeps = []

    def stop_before_the_last_sweep(event):
        if event.done and event.stage.startswith("sweep"):
            sweeps.append(event)
            if len(sweeps) == whole.sweeps - 1:
                raise Stop

    options = {"shrinkage": 0, "tol": 1e-7, "checkpoint": tmp_path}
    with pytest.raises(Stop):
        te.gappy_eof(GAPPY, 2, progress=stop_before_the_last_sweep, **options)
    assert te.gappy_eof(GAPPY, 2, **options).sweeps == whole.sweeps
