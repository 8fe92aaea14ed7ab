"""The maths: arrays in, arrays out, with no GNU Radio."""
