"""Many runs at once: vmapped within a device, and sharded over all devices of all hosts."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from ..numerics.closures import call_traced, compiled_in, versions_of
from ..numerics.compiling import compiler_options
from ..numerics.unstable import gather_from_hosts

_RUNS = PartitionSpec("runs")
_SHARED = PartitionSpec()

# A batch on a CPU core is fastest while it fits the cache. An accelerator wants to be filled.
_MAX_BATCH = {"cpu": 16}
_BATCH_NUMBERS = {"cpu": 2**16}
_USABLE_MEMORY = 0.5  # The share of a device's memory that a batch may fill.


def default_batch(working_size: int) -> int:
    """How many runs a device should take at once, if each holds `working_size` numbers."""
    platform = jax.default_backend()
    fitting = _BATCH_NUMBERS.get(platform, 2**25) // working_size
    return max(1, min(fitting, _MAX_BATCH.get(platform, 4096)))


def usable_memory() -> float | None:
    """The bytes that a batch may take on every device of every host; None if they do not say."""
    limits = [(x.memory_stats() or {}).get("bytes_limit", np.nan) for x in jax.local_devices()]
    least = from_each_host(np.float32(np.min(limits))).min()
    return None if np.isnan(least) else _USABLE_MEMORY * float(least)


def from_each_host(tree: PyTree) -> PyTree:
    """Arrays with a row for each host, from each host's own. Hosts may differ in their devices."""
    hosts = jax.process_count()
    rows = jax.tree.map(lambda x: np.broadcast_to(x, (hosts, *np.shape(x))), tree)
    if hosts == 1:
        return rows
    layout = Layout.one_at_a_time()
    return layout.gather(layout.split(rows))


class Layout(eqx.Module):
    """Chunks of equal size, each of which gives every device `batch` runs."""

    devices: tuple[Any, ...] = eqx.field(static=True)
    batch: int = eqx.field(static=True)

    @classmethod
    def balanced(cls, runs: int, max_batch: int) -> "Layout":
        """The fewest chunks, with the least padding. Every host must take part in a program."""
        devices = jax.devices() if jax.process_count() > 1 else jax.devices()[:runs]
        chunks = -(-runs // (len(devices) * max_batch))
        return cls(tuple(devices), -(-runs // (len(devices) * chunks)))

    @classmethod
    def one_at_a_time(cls) -> "Layout":
        """One run on one device of each host."""
        firsts = {device.process_index: device for device in reversed(jax.devices())}
        return cls(tuple(firsts[host] for host in sorted(firsts)), 1)

    @property
    def size(self) -> int:
        return len(self.devices) * self.batch

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("runs",))

    def chunks(self, runs: int) -> list[np.ndarray]:
        """The runs of each chunk. The last is filled by repeating the last run."""
        starts = range(0, runs, self.size)
        return [np.minimum(start + np.arange(self.size), runs - 1) for start in starts]

    def split(self, tree: PyTree) -> PyTree:
        """Host arrays with a row per run, as arrays across the devices."""
        return self._place(tree, _RUNS)

    def share(self, tree: PyTree) -> PyTree:
        """A copy of each array on every device."""
        return self._place(tree, _SHARED)

    def _place(self, tree: PyTree, spec: PartitionSpec) -> PyTree:
        sharding = NamedSharding(self.mesh, spec)

        def place(leaf: Any) -> Any:
            if not eqx.is_array(leaf):
                return leaf
            if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                words = place(jax.random.key_data(leaf))
                return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
            host = np.asarray(leaf)
            return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index])

        return jax.tree.map(place, tree)

    def gather(self, tree: PyTree) -> PyTree:
        """Arrays across the devices as NumPy arrays, on every host."""
        return jax.device_get(tree) if jax.process_count() == 1 else gather_from_hosts(tree)

    def lower(self, function: Callable, *arguments: Any) -> "Program":
        """`function(self, *arguments)`, lowered for such arguments. Its outputs are per run."""
        return Program(self, function, arguments)

    def map(
        self, function: Callable, shared: PyTree, each: PyTree, group: int | None = None
    ) -> PyTree:
        """`function(shared, each[run])` for every run of a chunk. Call it under `jit`.

        With `group`, exactly so many runs go side by side, so that the size of the batch cannot
        change their round-off.
        """
        arrays, static = eqx.partition(shared, eqx.is_array)

        def on_device(arrays: PyTree, each: PyTree) -> PyTree:
            one = functools.partial(function, eqx.combine(arrays, static))
            if group is None:
                return jax.vmap(one)(each)
            if group == 1:
                return jax.lax.map(one, each)
            runs = np.arange(-(-self.batch // group) * group).reshape(-1, group)
            padded = jax.tree.map(lambda x: x[np.minimum(runs, self.batch - 1)], each)
            values = jax.lax.map(jax.vmap(one), padded)
            return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[: self.batch], values)

        sharded = jax.shard_map(
            on_device, mesh=self.mesh, in_specs=(_SHARED, _RUNS), out_specs=_RUNS, check_vma=False
        )
        return sharded(arrays, each)


class Program:
    """A lowered function, whose `outputs` can be traced through before it is compiled."""

    def __init__(self, layout: Layout, function: Callable, arguments: tuple) -> None:
        arrays, static = eqx.partition(arguments, _is_data)
        leaves, structure = jax.tree.flatten((layout, function, static))
        roots = compiled_in(static)
        versions = versions_of(roots)
        jitted = _jitted(structure, tuple(leaves), versions)
        self._lowered = call_traced(lambda: jitted.lower(arrays), roots, versions)
        sharding = NamedSharding(layout.mesh, _RUNS)
        self.outputs = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding),
            self._lowered.out_info,
        )

    def compile(self, small_state: bool = False) -> "Compiled":
        return Compiled(self._lowered.compile(compiler_options(small_state)))


class Compiled(NamedTuple):
    program: Any

    def __call__(self, *arguments: Any) -> PyTree:
        return self.program(eqx.filter(arguments, _is_data))

    @property
    def bytes(self) -> int:
        """What it needs of each device's memory, as the compiler has planned it."""
        plan = self.program.memory_analysis()
        return plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes


def _is_data(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


@functools.lru_cache(maxsize=64)
def _jitted(structure: Any, leaves: tuple, versions: tuple[int, ...]) -> Any:
    """Cached, so that JAX knows a program that it has compiled before."""
    layout, function, static = jax.tree.unflatten(structure, leaves)
    return jax.jit(
        lambda arrays: function(layout, *eqx.combine(arrays, static)),
        out_shardings=NamedSharding(layout.mesh, _RUNS),
    )
