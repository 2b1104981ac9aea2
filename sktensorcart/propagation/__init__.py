"""How power travels: path loss, shadowing, kriging, and the map that they give."""
