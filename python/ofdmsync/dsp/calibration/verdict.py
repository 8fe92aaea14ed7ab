"""From stations' offsets to the crystal's error. The SFO is the judge, and the CFO adds precision where it agrees."""

from typing import Any

import numpy as np

from ..signals import dab, lte

_TUNER_STEP_PPM = 0.12  # as a deviation: a tuner's steps leave it up to 0.25 ppm from where it says it is
_LOOSEST_JUDGE_PPM = 3.0  # a looser SFO could agree with a wrong carrier by chance
_TOO_NEAR_FOR_A_CONVERTER_PPM = 1.5
RASTERS = {"lte": lte.RASTER, "dab": dab.RASTER}


def _crystal(ratio_ppm: float) -> float:
    """Return how fast a crystal is, in ppm, that gives this SFO, or this CFO over the frequency."""
    return -ratio_ppm / (1 + ratio_ppm * 1e-6)


def _agreed(values: list[float], deviations: list[float]) -> tuple[float, float]:
    """Return the weighted mean and its deviation, widened as far as the values disagree."""
    weights = np.array(deviations) ** -2.0
    mean = float(np.average(values, weights=weights))
    disagreement = weights @ (np.array(values) - mean) ** 2 / max(len(values) - 1, 1)
    return mean, float(np.sqrt(max(1.0, disagreement) / weights.sum()))


def verdict(stations: list[dict[str, Any]], center_freq: float | None, on_raster: bool = False) -> dict[str, Any]:
    """Return `ppm_correction` with its deviation and basis, and `carrier_offset_hz` if the carrier is out of place.

    With `on_raster` the radio was tuned only roughly, and the SFO tells which channel of the raster it hears.
    """
    sfo, deviation = _agreed([each["sfo_ppm"] for each in stations], [each["sfo_ppm_std"] for each in stations])
    result: dict[str, Any] = {"ppm_correction": _crystal(sfo), "ppm_correction_std": deviation, "basis": "sfo"}
    heard = [each for each in stations if each["cfo_hz"] is not None]
    if not (center_freq and heard):
        return result
    cfo, cfo_std = _agreed([each["cfo_hz"] for each in heard], [each["cfo_hz_std"] for each in heard])
    carrier, raster = (center_freq + cfo) / (1 + sfo * 1e-6), RASTERS[heard[0]["signal"]]
    nominal = round(carrier / raster) * raster if on_raster else center_freq
    by_cfo = _crystal(((center_freq + cfo) / nominal - 1) * 1e6)
    spread = float(np.hypot(_TUNER_STEP_PPM, cfo_std / nominal * 1e6))
    gap = abs(by_cfo - result["ppm_correction"])
    if gap > 3.5 * np.hypot(deviation, spread):
        result["carrier_offset_hz"] = carrier - nominal
        if gap < _TOO_NEAR_FOR_A_CONVERTER_PPM:  # so one of the two is less sure than it says
            result["ppm_correction_std"] = max(deviation, gap / 2.5)
    elif deviation < _LOOSEST_JUDGE_PPM:
        value, both = _agreed([result["ppm_correction"], by_cfo], [deviation, spread])
        result = {"ppm_correction": value, "ppm_correction_std": both, "basis": "cfo and sfo"}
    return result | {"frequency": nominal}
