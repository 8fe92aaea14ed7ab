# SPDX-License-Identifier: GPL-3.0-or-later
id: ofdmsync_clock_estimator
label: OFDM Clock Estimator
category: '[OFDM Sync]/Measure'
flags: [python]

parameters:
  - id: waveform
    label: Waveform
    dtype: raw
    default: "'qpsk64-sdr'"
    options: ["'qpsk64'", "'qpsk64-sdr'", "'wifi'", "'gr-ofdm'"]
    option_labels: [qpsk64, qpsk64-sdr, wifi, gr-ofdm]
  - id: samp_rate
    label: Sample rate
    dtype: real
    default: samp_rate
  - id: frame_period
    label: Frame period
    dtype: raw
    default: "0"
  - id: center_freq
    label: Centre frequency
    dtype: real
    default: "0"

inputs:
  - domain: message
    id: estimates
    optional: false

outputs:
  - domain: message
    id: estimates
    optional: true

asserts:
  - ${ not isinstance(waveform, str) or waveform in ('qpsk64', 'qpsk64-sdr', 'wifi', 'gr-ofdm') or '.' in waveform }
  - ${ samp_rate >= 0 }
  - ${ frame_period in ('auto', None) or frame_period >= 0 }
  - ${ center_freq >= 0 }

templates:
  imports: from gnuradio import ofdmsync
  make: |-
    ofdmsync.clock_estimator(
        waveform=${waveform},
        samp_rate=${samp_rate},
        frame_period=${frame_period},
        center_freq=${center_freq},
    )
  callbacks:
    - set_center_freq(${center_freq})

documentation: |-
  Combines frames' estimates by their uncertainty, rejects outliers, follows drift, and keeps transmitters with different CFOs apart.

  Input: the messages of OFDM Joint ML Sync, of OFDM Offset Tracker, or of both.

  Output: for each, its transmitter's reading: cfo, cfo_std, cfo_hz, sfo, sfo_std, sfo_ppm, frames, transmitter and primary.

  Waveform: a preset, the path of a waveform file in quotes, or the ID of an OFDM Waveform block.

  Sample rate: gives cfo_hz and the time scale of drift. 0 if unknown.

  Frame period: the transmitter's samples from frame to frame, if it keeps one; 'auto' finds it, and 0 is none. The arrival times in the sync block's messages then measure the SFO.

  Centre frequency: in Hz, or 0. Gives cfo_ppm, which equals sfo_ppm if one crystal drives carrier and clock.

file_format: 1
