"""Recordings, radios and the other files that users hand us."""
