"""How each standard's stations are found and followed."""
