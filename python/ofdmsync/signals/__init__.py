"""What is sent: `Waveform`, constellations, and a file of facts for each standard."""
