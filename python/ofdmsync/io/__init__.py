"""Recordings, radios and the other files that users hand us.

It imports `dsp`. GNU Radio is loaded only when a radio is opened.
"""
