# SPDX-License-Identifier: GPL-3.0-or-later
id: ofdmsync_air_calibrator
label: OFDM Air Calibrator
category: '[OFDM Sync]/Measure'
flags: [python]

parameters:
  - id: samp_rate
    label: Sample rate
    dtype: real
    default: samp_rate
  - id: center_freq
    label: Centre frequency (Hz)
    dtype: real
    default: "0"
  - id: signal
    label: Signal
    dtype: enum
    default: "'auto'"
    options: ["'auto'", "'lte'", "'nr'", "'dab'", "'dvb-t'", "'dvb-t2'", "'isdb-t'", "'drm'"]
    option_labels: [Find out, LTE, 5G NR, DAB, DVB-T, DVB-T2, ISDB-T, DRM]
  - id: durations
    label: Durations (s)
    dtype: raw
    default: "None"
    hide: part
  - id: interval
    label: Interval (s)
    dtype: real
    default: "0.2"
    hide: part

inputs:
  - domain: stream
    dtype: complex

outputs:
  - domain: message
    id: estimates
    optional: true

asserts:
  - ${ samp_rate >= 1000 }
  - ${ center_freq >= 0 }
  - ${ durations is None or len(durations) == 2 }
  - ${ interval >= 0.01 }

templates:
  imports: from gnuradio import ofdmsync
  make: |-
    ofdmsync.air_calibrator(
        samp_rate=${samp_rate},
        center_freq=${center_freq},
        signal=${signal},
        durations=${durations},
        interval=${interval},
    )
  callbacks:
    - set_samp_rate(${samp_rate})
    - set_center_freq(${center_freq})

documentation: |-
  Measures how fast the receiver's crystal is, from an LTE, 5G, DAB or television station. Tune to the channel's middle, or onto a 5G block; `gr-ofdmsync calibrate --source rtlsdr` finds one.

  estimates: while a station is heard, ppm_correction and its deviation, the station, cfo_hz and sfo. They can drive OFDM Offset Panel and OFDM Offset Corrector.

  Sample rate: at least 0.9 MS/s for LTE and DAB. A radio's rx_rate tag overrides it.

  Centre frequency: lets the CFO add its precision. At 0 only the SFO counts. A radio's rx_freq tag overrides it.

  Signal: narrows the search.

  Durations: another continuous OFDM's useful symbol and prefix, such as (896e-6, 112e-6).

  Interval: of signal between readings.

file_format: 1
