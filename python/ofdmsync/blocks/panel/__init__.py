"""The Qt widget of `offset_panel`, and its state."""
