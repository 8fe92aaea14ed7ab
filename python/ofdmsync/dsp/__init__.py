"""The maths: arrays in, arrays out. It imports neither GNU Radio nor matplotlib, nor the rest of the module.

From the top down: `receiver`; the stages `calibration`, `detection`, `tracking` and `clock`; `estimators`; `channel`;
`signals`; `kernels`. Each imports only those below it.
"""
