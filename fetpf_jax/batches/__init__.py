"""Many runs at once: what each is made of, how they share the devices, and their checkpoints."""
