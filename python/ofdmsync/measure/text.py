"""Estimates as text for people."""

import math

from ..dsp.receiver.records import Record

_CORRECTION_PPM = 0.3  # the deviation that is allowed for the receiver's own correction and tuning


def hertz_option(value: float) -> str:
    """Write a rate or a frequency as the options take it."""
    scale, prefix = next(((s, p) for s, p in ((1e6, "M"), (1e3, "k")) if abs(value) >= s), (1, ""))
    return f"{value / scale:.12g}{prefix}"


def uncertain(value: float, deviation: float | None, scale: float = 1.0) -> str:
    """Write value ± deviation, to the deviation's second digit."""
    if deviation is None or not math.isfinite(deviation):
        return "unknown"
    digits = min(6, max(0, 1 - math.floor(math.log10(max(deviation * scale, 1e-9)))))
    return f"{value * scale:+.{digits}f} ± {deviation * scale:.{digits}f}"


class FrameTable:
    """Prints a row a frame, with the title before the first."""

    def __init__(self, track: bool, kinds: bool = False) -> None:
        self._track, self._kinds, self._titled = track, track and kinds, False

    def add(self, record: Record) -> None:
        cells = [
            ("frame", 5, record["frame"]),
            ("start", 10, record["start"]),
            ("SNR dB", 6, f"{record['snr_db']:.1f}"),
            ("CFO (subcarriers)", 19, uncertain(record["cfo"], record["cfo_std"])),
            *([("CFO Hz", 9, f"{record['cfo_hz']:+.0f}")] if "cfo_hz" in record else []),
            ("SFO ppm", 13, uncertain(record["sfo"], record["sfo_std"], 1e6)),
        ]
        if "tracked_sfo" in record:
            tracked = uncertain(record["tracked_sfo"], record["tracked_sfo_std"], 1e6)
            cells += [("tracked SFO ppm", 17, tracked), ("EVM dB", 6, f"{record['evm_db']:.1f}")]
        elif self._track:
            cells += [("tracked SFO ppm", 17, record["not_tracked"]), ("EVM dB", 6, "")]
        if self._kinds:
            cells.append(("kind", 0, record["kind"] if "tracked_sfo" in record else ""))
        if "address" in record:
            cells.append(("", 0, record["address"]))
        if not self._titled:
            print("  ".join(f"{title:>{width}}" for title, width, _ in cells))
            self._titled = True
        print("  ".join(f"{value:>{width}}" for _, width, value in cells).rstrip())


def print_readings(readings: list[Record], spacing: float | None) -> None:
    """Print each transmitter's combined offsets. `spacing` is the subcarrier spacing in Hz."""
    for reading in readings:
        if len(readings) > 1:
            print(f"Transmitter {reading['transmitter']}, {reading['frames']} frames:")
        hertz = f" = {uncertain(reading['cfo'], reading['cfo_std'], spacing)} Hz" if spacing else ""
        print(f"  CFO  {uncertain(reading['cfo'], reading['cfo_std'])} subcarriers{hertz}")
        if "sfo" in reading:
            print(f"  SFO  {uncertain(reading['sfo'], reading['sfo_std'], 1e6)} ppm, from {reading['basis']}")
            if "ppm_correction" in reading:
                correction = uncertain(reading["ppm_correction"], reading["ppm_correction_std"])
                print(f"  Receiver's correction  {correction} ppm, if the transmitter's clock is right")
        else:
            print("  SFO  unknown: this method's values must not be averaged")
        if "period_unused" in reading:
            print(f"  --frame-period gave nothing: {reading['period_unused']}")
        if "timing_jumps" in reading:
            print(f"  The frames' timing jumped {reading['timing_jumps']} times, as it does when samples are lost")
        if "cfo_ppm" in reading:
            print(f"  CFO / frequency  {reading['cfo_ppm']:+.2f} ppm, which equals the SFO if one crystal drives both")


def _standing(reading: Record, tolerance: float) -> str:
    """Carrier and clock must both be inside, by three deviations."""
    pairs = [
        (reading["cfo_ppm"], reading["cfo_ppm_std"]),
        (reading.get("sfo_ppm", 0.0), reading.get("sfo_std", math.inf) * 1e6),
    ]
    margins = [(abs(value), 3 * math.hypot(deviation, _CORRECTION_PPM)) for value, deviation in pairs]
    if any(value - margin > tolerance for value, margin in margins):
        return "outside"
    return "inside" if all(value + margin < tolerance for value, margin in margins) else "too near to tell"


def with_verdicts(readings: list[Record], tolerance: float | None) -> list[Record]:
    """Say of each device whether it keeps the tolerance. Give none unless the receiver's own error is taken out."""
    return [
        each | {"tolerance_ppm": tolerance, "verdict": _standing(each, tolerance)}
        if tolerance and "cfo_ppm_std" in each
        else each
        for each in readings
    ]


def print_devices(readings: list[Record], spacing: float | None) -> None:
    """Print a row a Wi-Fi device."""
    has_ppm, tolerance = (
        all("cfo_ppm" in each for each in readings),
        next((each.get("tolerance_ppm") for each in readings), None),
    )
    unit = "ppm" if has_ppm else "Hz" if spacing else "subcarriers"
    print(
        f"{'address':<17}  frames  {f'CFO {unit}':>22}  {'SFO ppm':>17}  SNR dB"
        + (f"  against ±{tolerance:g} ppm" if tolerance else "")
    )
    for each in readings:
        cfo = (
            uncertain(each["cfo_ppm"], each["cfo_ppm_std"])
            if has_ppm
            else uncertain(each["cfo"], each["cfo_std"], spacing or 1.0)
        )
        sfo = uncertain(each.get("sfo", 0.0), each.get("sfo_std"), 1e6)
        print(
            (
                f"{each['address']}  {each['frames']:6}  {cfo:>22}  {sfo:>17}  "
                f"{each['snr_db']:6.1f}  {each.get('verdict', '')}"
            ).rstrip()
        )
    if not readings:
        print("No frame gave its sender's address for certain.")
    elif not tolerance:
        print("These figures include the receiver's own error, so there is no verdict: give its --ppm, and --freq.")
