"""`fetpf info`."""

import importlib.metadata
import platform

import jax

from ..storage.files import versions
from ..transport.exact.kernel import fallback_reason
from .options import Json
from .terminal import print_json, print_table


def info(*, json: Json = False) -> None:
    """Show which exact solver is in use, with versions and devices."""
    reason = fallback_reason()
    packages = {name: importlib.metadata.version(name) for name in ("optax", "ott-jax", "POT")}
    packages = {"python": platform.python_version(), **versions(), **packages}
    solver, devices = "callback" if reason else "native", [str(d) for d in jax.devices()]
    if json:
        facts = {"exact_transport": solver, "fallback_reason": reason}
        print_json(facts | {"devices": devices, "versions": packages})
        return
    solver = f"callback into POT: {reason}" if reason else "native network simplex"
    kinds = f"{len(devices)} x {jax.devices()[0].device_kind}"
    print_table([("Exact transport", solver), ("Devices", kinds), *packages.items()])
