"""Linear algebra, loops and draws that are safe and fast under JAX's transformations."""
