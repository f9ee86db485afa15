"""Maximum covariance analysis of two fields' analytic signals, X + iH(X).

H is the Hilbert transform in time, which shifts every wave by a quarter of its period.
"""

import numpy as np

from teraeof.keywords import with_keywords
from teraeof.methods.coupled.cross_covariance import (
    check_pairs,
    check_solver,
    choose_signs,
    label_side,
    label_strengths,
    solve_pairs,
    survey_both,
)
from teraeof.methods.coupled.options import PairOptions
from teraeof.methods.coupled.pairing import Pairing
from teraeof.methods.coupled.result import HilbertMCAResult
from teraeof.methods.propagating.analytic import analytic_signal, check_no_sample_weights
from teraeof.methods.stages.problem import mode_count
from teraeof.options import Options
from teraeof.sources.field import Source


@with_keywords  # users pass each field of the options classes as a keyword
def hilbert_mca(
    left: Source,
    right: Source,
    n_modes: int | None = None,
    *,
    method_options: PairOptions,
    options: Options,
) -> HilbertMCAResult:
    """Find pairs of travelling patterns: ``mca`` of the two fields' analytic signals.

    It finds coupling at any difference of phase, which shows as the difference between the two
    patterns' phases. The transform is that of ``hilbert_eof``.

    Parameters
    ----------
    left, right : as the data of ``eof``
        The two fields. The options hold for both, but ``variable`` and ``weights`` may be a
        (left, right) tuple.
    n_modes : int or None, default None
        How many pairs. By default 10, or as many as there are.

    Returns
    -------
    HilbertMCAResult
        Each pair's singular value, with complex patterns and series in ``left`` and ``right``.

    Examples
    --------
    >>> pacific, indian = {"select": {"lon": (150, -80)}}, {"select": {"lon": (45, 100)}}
    >>> h = te.hilbert_mca("sst.zarr", "sst.zarr", 2, left_options=pacific, right_options=indian)
    >>> amplitude, phase = h.right.amplitude, h.right.phase
    """
    pairing = Pairing.open(left, right, method_options, options).sort_by_date()
    check_solver(pairing)
    for problem in pairing.problems.values():
        check_no_sample_weights(problem)

    left_field, right_field = pairing.fields
    # An analytic signal has only the positive frequencies, so it spans about n / 2 dimensions.
    max_modes = min(left_field.n // 2, left_field.p, right_field.p)
    reason = f"{pairing.size_text}, and a complex mode takes two samples"
    count = mode_count(n_modes, max_modes, reason)
    arguments = {"n_modes": n_modes, "lag": method_options.lag}
    journal = pairing.open_journal("hilbert_mca", arguments)

    # The first pass over each field finds its mean, cycle and trend, and may drop dates that only
    # one field has. ``copies`` says that each complex series takes two real columns.
    pairing, surveys = survey_both(pairing, count, journal, copies=2)
    signals = [analytic_signal(surveyed.anomalies) for surveyed in surveys]
    modes = solve_pairs(surveys, [signal.operator for signal in signals], count, journal)
    converged = check_pairs(surveys[0], modes, count, warn_if_fewer=n_modes is not None)
    phases = choose_signs(surveys[0], modes)  # they make each largest left loading positive

    sides = []
    for surveyed, side, signal in zip(surveys, modes.sides, signals, strict=True):
        side = side._replace(independent_series=np.empty(0))  # there is no significance test
        sides.append(label_side(surveyed, side, phases, by_cell=signal.variances))

    strengths = label_strengths(modes, surveys[0].anomalies.sample_weights)
    record = pairing.make_record("hilbert_mca", strengths, sides, arguments, converged, journal)
    return HilbertMCAResult(record)
