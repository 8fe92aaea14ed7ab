"""Sort frames into transmitters, and combine each one's estimates into a reading."""
