"""Many runs at once: vmapped on a device, sharded over all devices, and sized to their memory."""

import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Var, jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._jax.arguments import Arguments
from .._jax.boundary import traced
from .._jax.unstable import gather_from_hosts
from ..core.checks import check_count

PER_RUN = PartitionSpec("runs")
SHARED = PartitionSpec()


_USABLE_SHARE = 0.5  # The rest is for the arrays that wait between calls, and for the user's.
# A batch on a CPU core is fastest while it fits the cache.
_CPU_BATCH, _CPU_BATCH_NUMBERS = 16, 2**16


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
        """Keep the chunks, but let a device take at most so many of its runs at once."""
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
        self.layout = layout
        self._placement = placement
        self._options = dict(options)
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


def usable_memory() -> float:
    """The bytes that a program may take on every device of every host."""
    devices, shared = jax.local_devices(), math.inf
    if hasattr(os, "sysconf"):  # CPU devices report no limit, and share their host's memory.
        shared = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / len(devices)
    own = min((device.memory_stats() or {}).get("bytes_limit", shared) for device in devices)
    return _USABLE_SHARE * float(from_each_host(np.float32(own)).min())


def check_batch(batch: int | None) -> None:
    if batch is not None:
        check_count("batch", batch)


def wanted_batch(runs: int, working_size: int) -> int:
    """The fastest batch, memory apart, if each run works on `working_size` numbers."""
    if jax.default_backend() != "cpu":
        return runs
    return max(1, min(_CPU_BATCH_NUMBERS // working_size, _CPU_BATCH))


def traced_bytes(program: Jaxpr) -> int:
    """The most memory that its results would hold at any step, if the compiler fused nothing."""
    last_use = {x: k for k, step in enumerate(program.eqns) for x in _arrays(step.invars)}
    last_use |= dict.fromkeys(_arrays(program.outvars), len(program.eqns))
    freed_after, held, peak = [0] * (len(program.eqns) + 1), 0, 0
    for number, step in enumerate(program.eqns):
        before = held
        for result in _arrays(step.outvars):
            size = result.aval.size * result.aval.dtype.itemsize  # pyright: ignore[reportAttributeAccessIssue]
            held += size
            freed_after[last_use.get(result, number)] += size
        peak = max(peak, held, *(before + traced_bytes(x) for x in jaxprs_in_params(step.params)))
        held -= freed_after[number]
    return peak


def _arrays(atoms: Sequence) -> list[Var]:
    return [x for x in atoms if isinstance(x, Var) and hasattr(x.aval, "dtype")]


def compile_to_fit(traced_for: Callable[[int], list[Program]], wanted: int) -> list[Program]:
    """Compiled programs for the wanted batch, or for as much of it as the devices' memory holds.

    The compiler's own plan decides. But to compile for far too large a batch can itself exhaust a
    GPU, on which XLA tries its kernels out. So the first guess is from the traced programs, which
    overstate the need. Unless memory is short, that guess stands, and each program compiles once.
    The layout of the last program tells the batch.
    """
    memory, programs = usable_memory(), traced_for(wanted)
    wanted = programs[-1].layout.at_once

    def fitting(needed: float) -> int:
        needed = float(from_each_host(np.float32(needed)).max())
        return int(np.clip(programs[-1].layout.at_once * memory / max(needed, 1), 1, wanted))

    if (guess := fitting(max(traced_bytes(x.jaxpr) for x in programs))) < wanted:
        programs = traced_for(guess)
    may_grow = guess < wanted
    while True:
        with ThreadPoolExecutor() as pool:
            for program in programs:
                program.start_compiling(pool)
        batch = programs[-1].layout.at_once
        room = fitting(max(x.planned_bytes for x in programs))
        if room == batch or (room > batch and not (may_grow and room > 1.25 * batch)):
            return programs
        # Some of the need does not shrink with the batch, so aim a little below the limit.
        programs = traced_for(room if room == wanted else max(int(0.95 * room), 1))
        may_grow = False
