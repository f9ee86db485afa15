"""Maximum covariance analysis of two fields' analytic signals."""

import numpy as np

from teraeof.errors import check_choice
from teraeof.keywords import with_keywords
from teraeof.methods.coupled.cross_covariance import (
    checked_and_oriented,
    label_side,
    solve_pairs,
    strengths_of,
    survey_both,
)
from teraeof.methods.coupled.options import PairOptions
from teraeof.methods.coupled.pairing import Pairing
from teraeof.methods.coupled.result import HilbertMCAResult
from teraeof.methods.propagating.analytic import analytic_signal, check_even
from teraeof.methods.stages.problem import mode_count
from teraeof.options import Options
from teraeof.sources.field import Source


@with_keywords
def hilbert_mca(
    left: Source, right: Source, n_modes: int | None = None, *, own: PairOptions, options: Options
) -> HilbertMCAResult:
    """Pairs of travelling patterns: ``mca`` of the two fields' analytic signals.

    It finds coupling at any difference of phase, which shows as the difference between the two
    patterns' phases. The transform is that of ``hilbert_eof``.

    Parameters
    ----------
    left, right : as the data of ``eof``
        The two fields. The options hold for both, but ``variable`` and ``weights`` may be a
        (left, right) tuple.
    n_modes : int or None, default None
        How many pairs. By default 10, or as many as there are.

    Examples
    --------
    >>> pacific, indian = {"select": {"lon": (150, -80)}}, {"select": {"lon": (45, 100)}}
    >>> h = te.hilbert_mca("sst.zarr", "sst.zarr", 2, left_options=pacific, right_options=indian)
    >>> amplitude, phase = h.right.amplitude, h.right.phase
    """
    pairing = Pairing.of((left, right), own, options).in_order()
    check_choice("solver for MCA", pairing.options[0].solver, ("auto", "krylov", "direct"))
    for opened in pairing.opened.values():
        check_even(opened)
    first, second = pairing.fields
    why = f"{pairing.size_text}, and a complex mode takes two samples"
    count = mode_count(n_modes, min(first.n // 2, first.p, second.p), why)
    asked = {"n_modes": n_modes, "lag": own.lag}
    journal = pairing.journal("hilbert_mca", asked)
    pairing, sides = survey_both(pairing, count, journal, copies=2)
    signals = [analytic_signal(side.anomalies) for side in sides]
    found = solve_pairs(sides, [one.operator for one in signals], count, journal)
    converged, turn = checked_and_oriented(sides[0], found, count, n_modes is not None)
    records = [
        label_side(surveyed, side._replace(independent=np.empty(0)), turn, signal.variances)
        for surveyed, side, signal in zip(sides, found.sides, signals, strict=True)
    ]
    root = strengths_of(found, sides[0].anomalies.omega)
    return HilbertMCAResult(pairing.record("hilbert_mca", root, records, asked, converged, journal))
