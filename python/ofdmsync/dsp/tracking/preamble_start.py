"""What the tracker learns from training symbols: where its windows go, the DC offset, the noise and a first channel."""

from typing import NamedTuple

import numpy as np

from ..estimators import kim
from ..estimators.dc_offset import dc_offset
from ..estimators.sequence_match import channel_centre, strongest
from ..estimators.window_repair import level
from ..kernels.fft import fft
from ..kernels.jit import routine
from ..kernels.vectors import copy, energy_of, fill, is_finite, phasor
from ..signals.standard import Format
from .layout import Cells, Layout
from .state import Head, Start, Symbol
from .symbol_steps import Prediction, load, transform, turn

_LEAST_NOISE = 1e-11  # what single precision leaves, at the level that `scale` sets


class Preamble(NamedTuple):
    """What `acquire` works in. The first three have a row a training symbol."""

    spectra: np.ndarray
    spoilt: np.ndarray
    marks: np.ndarray  # what a DC offset of 1 gives
    mark: np.ndarray
    levelled: np.ndarray  # by carrier: both symbols, and two spare rows


@routine
def make_preamble(layout: Layout) -> Preamble:
    rows = np.empty((7, len(layout.numbers)), np.complex64)
    return Preamble(rows[:2], rows[2:4], rows[4:6], rows[6], np.empty((4, len(layout.carriers)), np.complex128))


@routine
def _transform(windows: np.ndarray, head: Head, offset: int, layout: Layout, out: np.ndarray) -> None:
    per_sample = 2 * np.pi / layout.size
    ahead = Prediction(head.window + offset, head.removed, per_sample * head.removed * offset, -per_sample * head.delay)
    transform(windows, ahead, 1.0, layout, out)


@routine
def _spectrum(x: np.ndarray, head: Head, offset: int, layout: Layout, symbol: Symbol) -> None:
    """Transform the window `offset` samples after the first one into `symbol.seen`."""
    load(x, head.window + offset, layout.size, head.dc, head.scale, symbol.windows[0])
    _transform(symbol.windows, head, offset, layout, symbol.seen)


@routine
def _place_window(
    x: np.ndarray, head: Head, offset: int, prefix: int, training: np.ndarray, layout: Layout, symbol: Symbol
) -> None:
    """Move the windows so that the channel lies in the middle of a prefix, by the training symbol at `offset`."""
    head.delay = 0
    _spectrum(x, head, offset, layout, symbol)
    for i in range(layout.size):
        symbol.seen[i] = symbol.seen[i].conjugate() * training[i]
    fft(symbol.seen, symbol.sent, layout.plan)
    response = symbol.sent[: layout.size]
    peak = strongest(response, layout.cp_len // 2, layout.cp_len // 2 + 1)
    head.window += int(np.floor(channel_centre(response, peak, prefix, layout.reach) - prefix / 2 + 0.5))
    head.delay = prefix / 2


@routine
def _both_spectra(x: np.ndarray, head: Head, cells: Cells, layout: Layout, preamble: Preamble, symbol: Symbol) -> None:
    """Transform both training symbols, without a change of gain between them, and without DC if there is any."""
    size, a, b = layout.size, symbol.windows[0], symbol.sent
    spectra, spoilt, marks, mark, _ = preamble
    advance = 2 * np.pi * head.removed * layout.lag / size
    load(x, head.window, size, 0j, head.scale, a)
    load(x, head.window + layout.lag, size, 0j, head.scale, b)
    if layout.identical:
        level(a[:size], b[:size])
    _transform(symbol.windows, head, 0, layout, spectra[0])
    copy(b, a)
    _transform(symbol.windows, head, layout.lag, layout, spectra[1])
    fill(a, 1.0)
    _transform(symbol.windows, head, 0, layout, mark)
    later = phasor(-advance)
    for i in range(len(mark)):
        marks[0, i], marks[1, i], spoilt[0, i], spoilt[1, i] = mark[i], mark[i] * later, spectra[0, i], spectra[1, i]
    offset = dc_offset(spoilt, marks, cells.training, cells.basis, size, symbol.spare)
    head.dc = offset * (1 / head.scale)
    for i in range(size):
        spectra[0, i], spectra[1, i] = spectra[0, i] - offset * mark[i], spectra[1, i] - offset * later * mark[i]


@routine
def _fit(spectra: np.ndarray, layout: Layout, rows: np.ndarray) -> kim.Fit:
    for m in range(2):
        for i in range(len(layout.carriers)):
            rows[m, i] = spectra[m, layout.places[i]] * layout.levellers[m, i]
    return kim.fit(rows[0], rows[1], layout.carriers, 2 * np.pi * layout.lag / layout.size, 0.0, rows[2:])


@routine
def acquire(
    x: np.ndarray,
    frame: Start,
    cells: Cells,
    layout: Layout,
    head: Head,
    sums: np.ndarray,
    preamble: Preamble,
    symbol: Symbol,
) -> None:
    """Fill `head`, and `sums` with Σ received·sent* as the channel is midway between the training symbols."""
    size, lag, spectra = layout.size, layout.lag, preamble.spectra
    head.window, head.origin, head.dc = frame.start - layout.cp_len // 2, lag / 2, 0
    head.start, head.removed, head.sfo = frame.start, frame.cfo * (1 + frame.sfo), frame.sfo
    head.scale = 1 / np.sqrt(energy_of(x[head.window + lag : head.window + lag + size]))
    head.usable = 0 < head.scale < np.inf and abs(frame.cfo) <= size and abs(frame.sfo) < 0.1
    if not head.usable:
        return
    _place_window(x, head, 0 if layout.identical else lag, layout.cp_len, cells.training[1], layout, symbol)
    _both_spectra(x, head, cells, layout, preamble, symbol)
    found, numbers = _fit(spectra, layout, preamble.levelled), cells.numbers
    head.noise, head.usable = max(found.noise, _LEAST_NOISE), is_finite(found.noise + found.slope_var)
    turn(spectra[0], numbers, -found.phase / 2, -found.slope / 2, 1.0, symbol.seen)
    turn(spectra[1], numbers, found.phase / 2, found.slope / 2, 1.0, symbol.sent)
    for i in range(size):
        sums[i] = symbol.seen[i] * cells.training[0, i].conjugate() + symbol.sent[i] * cells.training[1, i].conjugate()

    # Without given deviations, a start that the preamble does not bear out counts as that much less certain.
    per_sample = 2 * np.pi / size
    head.phase_rate_var = (found.centre_var + (found.phase + found.centre * found.slope) ** 2) / lag**2
    head.slope_rate_var = (found.slope_var + (found.slope - per_sample * lag * frame.sfo) ** 2) / lag**2
    if is_finite(frame.cfo_std + frame.sfo_std):
        head.phase_rate_var, head.slope_rate_var = (per_sample * frame.cfo_std) ** 2, (per_sample * frame.sfo_std) ** 2


@routine
def retrain(
    x: np.ndarray, form: Format, cells: Cells, layout: Layout, head: Head, sums: np.ndarray, symbol: Symbol
) -> None:
    """Take the channel from the payload's own training symbol. It may have been sent from other antennas."""
    head.window, head.origin = head.start - layout.cp_len // 2, form.training
    _place_window(x, head, form.training, form.prefix, cells.training[1], layout, symbol)
    _spectrum(x, head, form.training, layout, symbol)
    for i in range(layout.size):
        sums[i] = symbol.seen[i] * cells.training[1, i].conjugate()
