"""The face of `offset_panel`: `state` follows the messages, and `widget` draws that with Qt and pyqtgraph.

It knows nothing of GNU Radio, and imports only `dsp`'s records.
"""
