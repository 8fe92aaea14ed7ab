"""Follow channel, CFO and SFO through a payload, by recursive least squares."""
