"""Places, each variable's neighbours, the taper, the radius, and the local Kalman step."""
