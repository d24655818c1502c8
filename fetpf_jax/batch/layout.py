"""Many runs at once: vmapped within a device, and sharded over all devices of all hosts."""

import functools
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._jax.arguments import Arguments
from .._jax.boundary import traced
from .._jax.unstable import gather_from_hosts

PER_RUN = PartitionSpec("runs")
SHARED = PartitionSpec()


def from_each_host(tree: PyTree) -> PyTree:
    """Arrays with a row for each host, from each host's own. Hosts may differ in their devices."""
    hosts = jax.process_count()
    rows = jax.tree.map(lambda x: np.broadcast_to(x, (hosts, *np.shape(x))), tree)
    if hosts == 1:
        return rows
    layout = Layout.one_at_a_time()
    return layout.gather(layout.split(rows))


class Layout(eqx.Module):
    """Chunks of equal size, each of which gives every device `batch` runs.

    Attributes:
        group: If given, a device takes its runs in groups of exactly this many, one after another.
            That bounds its memory, and keeps the size of the batch from changing any round-off.
    """

    devices: tuple[Any, ...] = eqx.field(static=True)
    batch: int = eqx.field(static=True)
    group: int | None = eqx.field(static=True, default=None)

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

    def in_groups(self, most: int) -> "Layout":
        """The same chunks, of which a device takes at most so many runs at once."""
        groups = -(-self.batch // most)
        return Layout(self.devices, self.batch, None if groups == 1 else -(-self.batch // groups))

    @property
    def at_once(self) -> int:
        """How many runs go side by side on a device."""
        return self.group or self.batch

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
        return self._place(tree, PER_RUN)

    def share(self, tree: PyTree) -> PyTree:
        """A copy of each array on every device."""
        return self._place(tree, SHARED)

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

    def shapes(self, one_run: PyTree) -> PyTree:
        """The shapes of a chunk's arrays, from those of one run's."""
        sharding = NamedSharding(self.mesh, PER_RUN)
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((self.size, *x.shape), x.dtype, sharding=sharding),
            one_run,
        )

    def map(self, function: Callable, shared: PyTree, each: PyTree) -> PyTree:
        """`function(shared, each[run])` for every run of a chunk. Call it under `jit`."""
        group = self.group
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
            on_device,
            mesh=self.mesh,
            in_specs=(SHARED, PER_RUN),
            out_specs=PER_RUN,
            check_vma=False,
        )
        return sharded(arrays, each)


class Program:
    """`function(layout, *arguments)`, traced for such arguments, or for arrays of such shapes.

    Args:
        placement: Which of its results are `PER_RUN`, and which are `SHARED`.
        options: Those of the compiler.
        **fixed: Further arguments of the function, which hold no arrays, and which calls omit.
    """

    def __init__(
        self,
        layout: Layout,
        function: Callable,
        *arguments: Any,
        placement: PyTree = PER_RUN,
        options: Mapping[str, Any],
        **fixed: Any,
    ) -> None:
        self.layout, self._placement, self._options = layout, placement, dict(options)
        call = layout, function, placement, arguments, fixed
        self._traced = traced(_placed_results, *call)
        self.jaxpr = self._traced.jaxpr.jaxpr

    @property
    def results(self) -> PyTree:
        """The shapes and the places of its results, with which another program can be traced."""

        def placed(shape: Any, spec: PartitionSpec) -> jax.ShapeDtypeStruct:
            sharding = NamedSharding(self.layout.mesh, spec)
            return jax.ShapeDtypeStruct(shape.shape, shape.dtype, sharding=sharding)

        arrays, outline = self._traced.out_info
        shapes = outline.with_arrays(arrays)
        return jax.tree.map(placed, shapes, jax.tree.broadcast(self._placement, shapes))

    def start_compiling(self, pool: Executor) -> None:
        """Lowering reads this thread's settings of JAX, so only the compiler runs in the pool."""
        self._compiled = pool.submit(self._traced.lower().compile, self._options)

    @property
    def planned_bytes(self) -> int:
        """What it needs of each device's memory, as the compiler has planned it."""
        plan: Any = self._compiled.result().memory_analysis()
        return plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes

    def __call__(self, *arguments: Any) -> PyTree:
        arrays, outline = self._compiled.result()(Arguments(arguments).arrays)
        return outline.with_arrays(arrays)


def _placed_results(
    layout: Layout, function: Callable, placement: PyTree, arguments: tuple, fixed: dict
) -> PyTree:
    shardings = jax.tree.map(lambda spec: NamedSharding(layout.mesh, spec), placement)
    return jax.lax.with_sharding_constraint(function(layout, *arguments, **fixed), shardings)
