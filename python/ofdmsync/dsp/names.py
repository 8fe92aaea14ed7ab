"""The names that users choose from. Kept free of imports, because `--help` lists them."""

PRESETS = ("qpsk64", "qpsk64-sdr", "wifi")
METHODS = ("kim", "kim-grid", "nguyen-le", "moose", "time-ml")
MODULATIONS = ("bpsk", "qpsk", "16qam", "64qam")
