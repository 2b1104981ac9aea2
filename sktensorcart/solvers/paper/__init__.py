"""Algorithm 1 of Joneidi and Rahnavard, as published."""
