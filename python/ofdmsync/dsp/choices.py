"""The names that users choose from. Kept free of imports, because `--help` lists them."""

PRESETS = ("qpsk64", "qpsk64-sdr", "wifi", "gr-ofdm")
METHODS = ("kim", "kim-grid", "nguyen-le", "moose", "time-ml")
SIGNALS = ("auto", "lte", "nr", "dab", "dvb-t", "dvb-t2", "isdb-t", "drm")  # for calibration
UNKNOWN = "unknown"  # as a number of payload symbols
MODULATIONS = ("bpsk", "qpsk", "16qam", "64qam")
