"""Learn a network from a transmitter at known places, and locate others with it."""
