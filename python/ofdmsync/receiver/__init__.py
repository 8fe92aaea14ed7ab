"""From samples to readings: detection → tracking → the clock. `chain.Chain` drives them."""
