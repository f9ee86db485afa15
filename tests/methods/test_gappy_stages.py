"""The stages of a fit through gaps keep to their budgets, and resume as they were left."""

import pytest

import teraeof as te
from samples import clouded, field

GAPPY = clouded(field(spreads=[3, 2]), 0.3)


def test_an_empty_holdout_is_refused_again_from_its_checkpoint(tmp_path):
    nothing = GAPPY > GAPPY.max()
    for _attempt in range(2):
        with pytest.raises(te.InputError, match="No observed entry is held out"):
            te.gappy_eof(GAPPY, holdout=nothing, max_modes=2, checkpoint=tmp_path)
