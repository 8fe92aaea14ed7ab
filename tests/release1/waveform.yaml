# A waveform of your own: give this file's path wherever a preset's name goes.
version: 1
fft_len: 128
cp_len: 32
carriers: [-50..-1, 1..50]
pilot_carriers: [-42, -28, -14, 14, 28, 42]
payload_symbols: 20
modulation: 16qam
# Without `training`, a fixed pseudo-random QPSK sequence is used. To give your own, list a value a carrier:
# training: [1, -1, 0.707+0.707j, ...]
