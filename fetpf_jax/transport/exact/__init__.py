"""The solvers of the exact problem, and the transport that chooses among them."""
