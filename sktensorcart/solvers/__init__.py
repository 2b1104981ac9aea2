"""Arrays in, one named result out."""
