"""The detector's second stage: measure a candidate, and test what is left."""

import numpy as np

from ..checks import MAX_SFO
from ..estimators import kim
from ..estimators.known_symbols import Template
from ..estimators.preamble_fit import Workspace, find_branch, fit_differing, fit_windows, load, load_sum, transform
from ..estimators.sequence_match import best_branch, channel_centre, impulse_response, strongest
from ..estimators.window_repair import is_broken, level, remove_mean, remove_tone
from ..kernels.jit import routine
from ..kernels.structs import Struct
from ..kernels.vectors import energy_of, is_finite
from .evidence import breadth, explained, is_our_sequence

ESTIMATES = ["cfo", "sfo", "cfo_std", "sfo_std", "snr_db"]
_EMPTY_END = 200  # times less energy than the whole, at which the outer eighth of the carriers is empty
_TWIN_DEVIATIONS = 2.8  # of noise, which the best of all wrong branches seldom reaches
_WORTH_TESTING = 5.0  # count·alike², which noise passes in under 1% of candidates


class Measurement(Struct):
    """What one preamble gives."""

    frame: int  # its number
    cfo: float
    sfo: float
    cfo_std: float
    sfo_std: float
    snr_db: float
    timing: float  # the frame arrived at start + timing
    timing_std: float
    start: int
    window: int  # where the first FFT window lay, from `start`
    removed: float  # the CFO taken out before the FFT
    tone: float  # the frequency of the strongest tone taken out, or NaN
    share: float  # of the energy that a short channel explains


_MOST_TONES = 3
_GAIN_STEP_PHASE = 0.05  # radians by which an amplifier's phase may jump with its gain, unseen
_DOUBTFUL = 0.95  # a share below which branches out of range are tried as well
_TWINS_LEAD = 1.03  # on a true frame at 0 dB in fading, a twin leads by less
_LARGEST_WITH_TWINS = 256  # FFT size; a longer sequence cannot pass on a wrong branch


@routine
def reach_of(known: Template) -> int:
    """Return how far `examine` may move a window from its guess, in either direction."""
    return known.period // 2 + 2 * known.guard + 2


@routine
def _place_windows(cfo: float, trusted: bool, known: Template, space: Workspace) -> tuple[int, int]:
    """Return how far to move the windows, to centre the channel in the prefix, and its strongest path's delay there."""
    transform(space.both, cfo, 0.0, known, space.summed, space.work)
    impulse_response(space.summed, known.training, known, space.both, space.a)
    reach = min(known.period // 2, max(known.guard, 1)) if trusted else known.period // 2
    peak = strongest(space.both, known.guard // 2, reach)
    shift = int(np.floor(channel_centre(space.both, peak, known.guard, known.reach) - known.guard / 2 + 0.5))
    return shift, peak - shift


@routine
def _repair(x: np.ndarray, first: int, known: Template, space: Workspace, out: Measurement) -> tuple[int, bool]:
    """Load both windows without DC, tones or a change of gain. Return the number of tones, and if the gain changed."""
    load(x, first, space.a)
    load(x, first + known.lag, space.b)
    stepped = level(space.a, space.b)
    if stepped:
        remove_mean(space.a)
        remove_mean(space.b)
    for tones in range(_MOST_TONES):
        frequency = remove_tone(space.a, space.b, known.plan, space.work)
        if not is_finite(frequency):
            return tones, stepped
        out.tone = out.tone if tones else frequency
    return _MOST_TONES, stepped


@routine
def _report(found: kim.Fit, cfo: float, stepped: bool, known: Template, out: Measurement) -> bool:
    """Write the estimates, and tell whether they are finite."""
    # A CFO and that plus N look alike, but the carriers that were heard lie within the sampled band.
    if abs(found.centre + cfo) > known.size / 2 + len(known.bins) / 8:
        cfo -= np.sign(cfo) * known.size
    out.cfo, out.sfo, out.cfo_std, out.sfo_std, out.snr_db = kim.offsets(
        found, known.scale, cfo, known.size * known.shared
    )
    out.removed, out.timing_std = cfo, out.sfo_std * known.lag / 2
    if stepped:
        out.cfo_std = np.hypot(out.cfo_std, _GAIN_STEP_PHASE / known.scale)
    return is_finite(out.cfo + out.sfo + out.cfo_std + out.sfo_std + out.snr_db)


@routine
def _has_better_twin(x: np.ndarray, first: int, out: Measurement, known: Template, space: Workspace) -> bool:
    """Tell whether the sequence fits better on a branch beyond the range that was searched.

    Part of a sequence can resemble another part: half of Wi-Fi's does, 13 carriers on. Then some energy stays
    unexplained, or the carriers at one end are empty.
    """
    count, summed = len(known.bins), space.summed
    weaker_end = min(energy_of(summed[: count // 8 + 1]), energy_of(summed[count - count // 8 - 1 :]))
    if known.size > _LARGEST_WITH_TWINS or out.share > _DOUBTFUL and weaker_end > energy_of(summed) / _EMPTY_END:
        return False
    if known.identical:
        load_sum(x, first, known.lag, space)
    else:
        load(x, first + known.lag, space.both)
    other, alike = best_branch(space.both, out.cfo, known.size / 2, known, 1, space.work)
    if not 0.5 < abs(other - out.cfo) < known.size - 0.5:
        return False
    own = max(
        best_branch(space.both, out.cfo, 0.0, known, 1, space.work)[1],
        best_branch(space.both, out.cfo, 0.0, known, 2, space.work)[1],
    )
    return alike > max(_TWINS_LEAD * own, _TWIN_DEVIATIONS / np.sqrt(count))


@routine
def _test_channel(near: int, known: Template, space: Workspace, out: Measurement) -> bool:
    """Find the strongest path, and tell whether a short channel around it explains both symbols."""
    impulse_response(space.r0, known.first, known, space.a, space.both)
    impulse_response(space.turned, known.training, known, space.b, space.both)
    for i in range(known.size):
        space.both[i] = space.a[i] + space.b[i]
    peak = strongest(space.both, near, min(known.cp_len // 2 + 1, known.period // 2))
    broad = breadth(space.r0, space.turned) if known.identical else 1.0
    out.window = -peak
    out.share = explained(space.a, space.b, energy_of(space.r0), energy_of(space.r1), broad, peak, known)
    if not known.identical:
        impulse_response(space.summed, known.training, known, space.both, space.a)
    return out.share > 0 and is_our_sequence(space.summed, space.both, peak, out.snr_db, known)


@routine
def examine(
    x: np.ndarray,
    guess: int,
    lag: int,
    trusted: bool,
    max_cfo: float,
    known: Template,
    space: Workspace,
    out: Measurement,
) -> bool:
    """Measure the preamble whose first FFT window lies near `guess`, and tell whether there is one.

    Fills the Measurement `out`, and `space`. A `trusted` place is not tested, only measured.
    """
    count = len(known.bins)
    cfo, alike = find_branch(x, guess, lag, max_cfo, known, space)
    # On anything else, count·alike² is exponential with a mean below 1. This spares most candidates the rest.
    if not is_finite(cfo) or not (trusted or count * alike * alike > min(_WORTH_TESTING, count / 10)):
        return False
    cfo = np.rint(cfo * 100) / 100  # on the paper's grid, so that the grid methods search the paper's points
    shift, peak = _place_windows(cfo, trusted, known, space)
    first, stepped, out.tone = guess + shift, False, np.nan
    if known.identical:
        tones, stepped = _repair(x, first, known, space, out)
        if not trusted and is_broken(space.a, space.b, space.both):
            return False
        found = fit_windows(cfo, 1.0 + tones, known, space)
    else:
        found, cfo = fit_differing(x, first, cfo, known, space)
    if not _report(found, cfo, stepped, known, out):
        return False
    ours = _test_channel(peak, known, space, out)
    out.start = first - out.window
    if trusted:
        return True
    # A sample lost between the symbols looks like a huge, precise SFO.
    if not ours or abs(out.sfo) > 2 * MAX_SFO + 4 * out.sfo_std:
        return False
    return not _has_better_twin(x, first, out, known, space)
