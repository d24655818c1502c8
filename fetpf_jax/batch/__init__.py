"""Many runs at once, on all devices: `twin_experiment`, `sweep`, `check` and `tune`."""
