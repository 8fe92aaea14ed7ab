# SPDX-License-Identifier: GPL-3.0-or-later
"""The symbol durations of continuous OFDM broadcasts: DVB-T, DVB-T2, ISDB-T and DRM."""

from typing import NamedTuple


class Mode(NamedTuple):
    """Durations are in seconds."""

    signal: str
    name: str
    useful: float
    prefix: float
    gap: float = 0.0  # that may come between frames, where it means DVB-T2: its P1 symbol
    pilot_symbols: int = 0  # after which its scattered pilots come again, if that is known

    @property
    def symbol(self) -> float:
        return self.useful + self.prefix


_DVB_T_PREFIXES = ((1, 4), (1, 8), (1, 16), (1, 32))
_DVB_T2_PREFIXES = (*_DVB_T_PREFIXES, (1, 128), (19, 128), (19, 256))


def _dvb(megahertz: int, thousands: int, prefix: tuple[int, int]) -> Mode:
    """ETSI EN 300 744 and EN 302 755."""
    tick = 7e-6 / 8 / megahertz
    signal = "dvb-t" if thousands in (2, 4, 8) and prefix in _DVB_T_PREFIXES else "dvb-t2"
    name = f"{megahertz} MHz, {thousands}K, guard {prefix[0]}/{prefix[1]}"
    return Mode(signal, name, 1024 * thousands * tick, 1024 * thousands * tick * prefix[0] / prefix[1], 2048 * tick, 4)


def _isdb(megahertz: int, mode: int, share: int) -> Mode:
    """ARIB STD-B31."""
    useful = 126e-6 * 2**mode * 6 / megahertz
    return Mode("isdb-t", f"{megahertz} MHz, mode {mode}, guard 1/{share}", useful, useful / share, pilot_symbols=4)


# ETSI ES 201 980: the durations in ticks of 1/12 ms, and the symbols of a frame, over which the pilots' phases vary.
_DRM = {"A": (288, 32, 15), "B": (256, 64, 15), "C": (176, 64, 20), "D": (112, 88, 24), "E": (27, 3, 40)}

MODES = [
    *(
        _dvb(width, size, prefix)
        for width in (8, 7, 6, 5)
        for size in (1, 2, 4, 8, 16, 32)
        for prefix in _DVB_T2_PREFIXES
    ),
    *(_isdb(width, mode, share) for width in (6, 7, 8) for mode in (1, 2, 3) for share in (4, 8, 16, 32)),
    *(
        Mode("drm", f"mode {name}", useful / 12e3, prefix / 12e3, 0, frame)
        for name, (useful, prefix, frame) in _DRM.items()
    ),
]
