import os

import fetpf_jax as fj


def walk(rng, state, t0, t1):
    if t1 == 3 and os.path.exists("kill"):
        os._exit(9)
    return state + rng.normal(size=state.shape)


model = fj.StateSpaceModel(
    fj.HostDynamics(walk), fj.local_level().observation, initial=fj.Gaussian([0.0], 1.0)
)
