"""`python -m fetpf_jax` is the `fetpf` command."""

from .cli import main

main()
