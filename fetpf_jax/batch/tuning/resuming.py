"""The checkpoint of a tuning, which belongs to one problem and one schedule."""

from pathlib import Path

from jaxtyping import PRNGKeyArray

from ...filters.kalman import ETKF
from ...io.files import PathLike, check_output, versions
from ...models.driven import first_model
from ..behaviour import behaviour
from ..checkpoint import Checkpoint
from ..fingerprint import fingerprint
from ..setup import Setup
from .loop import Schedule
from .problem import Problem
from .sources import Panel, Simulated


def checkpoint_of(
    path: PathLike, key: PRNGKeyArray, problem: Problem, schedule: Schedule, rate: float
) -> Checkpoint:
    check_output(path)
    described = {name: x for name, x in vars(problem).items() if name != "layout"}
    described |= {"key": key, "rate": rate, "schedule": schedule._replace(optimiser=None)}
    digests, setup, source = fingerprint([described]), problem.setup, problem.source
    size = first_model(setup.model, problem.inputs).state_shape().size
    if isinstance(source, Simulated):
        seen = first_model(source.model, problem.inputs).observed_size()
        of_truth = Setup(ETKF(), source.model, 2)
        found = behaviour(of_truth, problem.inputs, size, seen, form=None, draws=True)
        digests |= {f"{name}, for truths": x for name, x in found.items()}
    else:
        rows = source.segments if isinstance(source, Panel) else source
        seen = rows.observations.shape[-1]
    digests |= behaviour(setup, problem.inputs, size, seen, source.form, draws=False)
    identity = {"fingerprint": digests, "versions": versions()}
    return Checkpoint(Path(path), "tuning", identity)
