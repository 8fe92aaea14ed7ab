"""Where stations are on the air, likeliest first. LTE's are the downlinks of 3GPP TS 36.101, table 5.5-1."""

from typing import NamedTuple


class Band(NamedTuple):
    name: str
    family: str  # lte, dab, tv, or any
    low: float  # Hz
    high: float
    numbers: tuple[int, ...] = ()  # of the LTE bands in it


BANDS = [
    Band("lte800", "lte", 791e6, 821e6, (20,)),
    Band("lte700", "lte", 729e6, 803e6, (12, 13, 14, 17, 28)),
    Band("dab", "dab", 174e6, 240e6),
    Band("lte900", "lte", 925e6, 960e6, (8,)),
    Band("lte850", "lte", 859e6, 894e6, (5, 18, 19, 26)),
    Band("lte1800", "lte", 1805e6, 1920e6, (3, 39)),
    Band("uhf", "tv", 470e6, 790e6),
    Band("lte600", "lte", 617e6, 652e6, (71,)),
    Band("vhf", "tv", 174e6, 230e6),
    Band("lte1900", "lte", 1930e6, 1995e6, (2, 25)),
    Band("lte2100", "lte", 2110e6, 2200e6, (1, 4, 66)),
    Band("lte1500", "lte", 1452e6, 1511e6, (11, 21, 32)),
    Band("lte2600", "lte", 2496e6, 2690e6, (7, 38, 41)),
    Band("lte2300", "lte", 2300e6, 2400e6, (40,)),
]
