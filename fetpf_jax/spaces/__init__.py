"""Where states live: between bounds, on circles, in discrete sets, and in pytrees."""
