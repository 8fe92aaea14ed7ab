"""Find out what a stream holds with no waveform to go by: its bands, their numerology, and a link's frames."""
