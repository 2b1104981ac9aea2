"""Find sites by who hears them, in single readings: the model of a band that bursts and hops."""
