"""What is tuned: leaves and a function's arguments, chosen by name, in free coordinates."""

import contextlib
import inspect
import numbers
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...core.checks import check_shape
from ...core.fields import Domain, check_domain, domain_of
from ...models.driven import Model, check_model
from ...spaces.structure import path_name

ModelFunction = Callable[..., Model]

ARGUMENTS = "model.arguments."
"""What the path of an argument starts with."""


FEW = 16
"""The most numbers in a leaf that is taken for a few constants, and not for a table of weights."""


def is_function(model: Model | ModelFunction) -> bool:
    return callable(model) and not isinstance(model, Model)


def numeric_arguments(model: Model | ModelFunction) -> dict[str, Array]:
    """The defaults that are numbers, by path. Those of a `functools.partial` are its keywords."""

    def is_number(value: Any) -> bool:
        if eqx.is_array(value):
            return value.dtype.kind in "iuf"
        if isinstance(value, tuple | list):
            return bool(value) and all(map(is_number, value))
        return isinstance(value, numbers.Real) and not isinstance(value, bool)

    if not is_function(model):
        return {}
    defaults = {name: x.default for name, x in inspect.signature(model).parameters.items()}  # pyright: ignore[reportArgumentType]
    # Keywords that go to **kwargs are not in a partial's signature.
    defaults |= getattr(inspect.unwrap(model), "keywords", {})  # pyright: ignore[reportArgumentType]
    return {ARGUMENTS + name: jnp.asarray(x, float) for name, x in defaults.items() if is_number(x)}


def built(model: Model | ModelFunction, values: Mapping[str, Any] | None = None) -> Model:
    """The model itself, or what the function gives for those of `values` that are arguments."""
    arguments = {
        path.removeprefix(ARGUMENTS): x
        for path, x in (values or {}).items()
        if path.startswith(ARGUMENTS)
    }
    model = model(**arguments) if is_function(model) else model  # pyright: ignore[reportCallIssue]
    check_model(model)
    return model  # pyright: ignore[reportReturnType]


@contextlib.contextmanager
def naming_static_arguments(paths: Iterable[str]) -> Iterator[None]:
    """The model was checked with numbers. If it fails with tracers, an argument is the cause."""
    names = [path.removeprefix(ARGUMENTS) for path in paths if path.startswith(ARGUMENTS)]
    try:
        yield
    except (TypeError, ValueError, jax.errors.JAXIndexError) as error:
        if not names:
            raise
        raise ValueError(
            f"the model cannot be differentiated by one of {', '.join(names)}; compute with "
            f"jax.numpy, and leave out sizes, steps and intervals. {str(error).splitlines()[0]}"
        ) from error


def named_leaves(tree: PyTree) -> dict[str, Array]:
    """The real arrays of a tree, by dotted path. Private fields and geometries are not settings."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = path_name(path)
        parts = name.split(".")
        hidden = "geometry" in parts or any(part.startswith("_") for part in parts)
        if eqx.is_inexact_array(leaf) and not hidden:
            found[name] = leaf
    return found


def in_network(path: str) -> bool:
    return re.search(r"\.layers\.|\.(weight|kernel)(\.value)?$", path) is not None


def replace_leaves(tree: PyTree, values: Mapping[str, Any]) -> PyTree:
    return jax.tree.map_with_path(lambda path, leaf: values.get(path_name(path), leaf), tree)


def nodes_named(name: str, paths: Sequence[str]) -> dict[str, list[str]]:
    """The paths at or below each node whose own path is `name`, or else ends in it.

    After "model." or "filter.", the middle of a path may be left out.
    """

    def ending_in(end: str, start: str) -> dict[str, list[str]]:
        matches: dict[str, list[str]] = {}
        for path in paths:
            before, found, _ = f".{path}.".partition(f".{end}.")
            if found and path.startswith(start):
                matches.setdefault(f"{before}.{end}"[1:], []).append(path)
        return matches

    matches, (root, _, rest) = ending_in(name, ""), name.partition(".")
    if not matches and rest and root in ("model", "filter"):
        matches = ending_in(rest, f"{root}.")
    return {name: matches[name]} if name in matches else matches


class UnknownParameter(ValueError):
    """No leaf or argument has the name that was asked for."""


def resolve(name: str, values: Mapping[str, Array]) -> list[str]:
    """The paths at or below the one node of that name."""
    matches = nodes_named(name, list(values))
    leaves = [values[x] for x in matches if x in values and x.startswith("model.")]
    for argument in [x for x in matches if x.startswith(ARGUMENTS)]:
        # An argument that the function merely stores is the same parameter as that leaf.
        if sum(np.array_equal(leaf, values[argument]) for leaf in leaves) == 2:
            del matches[argument]
    if not matches:
        raise UnknownParameter(f"there is no parameter {name!r}; there are {', '.join(values)}")
    if len(matches) > 1:
        raise ValueError(
            f"the parameter {name!r} could be {' or '.join(matches)}; name one in full"
        )
    return next(iter(matches.values()))


class Coordinate(eqx.Module):
    """Maps any array into a domain, and zeros to the starting value. Steps are unitless.

    Attributes:
        relative: Without a domain, move by factors where far from zero, and evenly across it.
    """

    origin: Array
    domain: Domain | None = eqx.field(static=True)
    bound: float | None = eqx.field(static=True)
    relative: bool = eqx.field(static=True, default=False)

    def checked_origin(self, name: str, value: Any) -> Array:
        """Check another starting value, which must have the same shape and domain."""
        origin = jnp.asarray(value, self.origin.dtype)
        check_shape(name, origin.shape, *self.origin.shape)
        by_factors = self.domain is Domain.NON_NEGATIVE  # These cannot leave 0.
        check_domain(name, origin, Domain.POSITIVE if by_factors else self.domain or Domain.REAL)
        if self.bound is not None and np.any(origin > self.bound):
            raise ValueError(f"{name} must be at most {self.bound}, got {value}")
        return origin

    def __call__(self, free: Array) -> Array:
        origin = self.origin
        if self.bound is not None:
            # On the bound itself the derivative would be zero.
            share = jnp.clip(origin / self.bound, 1e-3, 1 - 1e-3)
            return self.bound * jax.nn.sigmoid(jax.scipy.special.logit(share) + free)
        if self.domain is None and self.relative:
            scale = jnp.where(origin == 0, 1, abs(origin))
            return scale * jnp.sinh(jnp.arcsinh(origin / scale) + free)
        if self.domain is None:
            return origin + free
        if self.domain is Domain.REAL:
            scale = jnp.sqrt(jnp.mean(origin**2))
            return origin + jnp.where(scale > 0, scale, 1) * free
        if self.domain is Domain.COVARIANCE and origin.ndim >= 2:
            identity = jnp.eye(origin.shape[-1], dtype=origin.dtype)
            deformation = jnp.tril(free, -1) / len(identity) ** 0.5 + identity * jnp.exp(free / 2)
            root = jnp.matmul(jnp.linalg.cholesky(origin), deformation, precision="highest")
            return jnp.matmul(root, root.mT, precision="highest")
        return origin * jnp.exp(free)


def coordinates(
    tree: PyTree,
    names: Sequence[str],
    constraints: Mapping[str, str],
    arguments: Mapping[str, Array] | None = None,
    relative: bool = False,
) -> dict[str, Coordinate]:
    """A coordinate for each leaf or argument that `names` choose, by path."""
    leaves = named_leaves(tree) | dict(arguments or {})
    paths = {path_name(path): path for path, _ in jax.tree.leaves_with_path(tree)}
    given = {}
    for name, constraint in constraints.items():
        if constraint not in list(Domain):
            raise ValueError(f"a constraint must be one of {', '.join(Domain)}, got {constraint!r}")
        given |= dict.fromkeys(resolve(name, leaves), (Domain(constraint), None))

    chosen = {}
    for path in (path for name in names for path in resolve(name, leaves)):
        if path in given:
            domain, bound = given[path]
        elif path in paths:
            domain, bound = _declared(tree, paths[path])
        else:  # An argument that starts positive is most often a rate or a variance.
            domain = Domain.POSITIVE if np.all(leaves[path] > 0) else None
            bound = None
        if domain is Domain.SEMI_DEFINITE:  # It is tuned by factors, which cannot leave 0.
            domain = Domain.COVARIANCE
        if domain is not None:
            check_domain(path, leaves[path], domain)
        if domain is Domain.NON_NEGATIVE and not np.all(leaves[path]):
            raise ValueError(f"{path} is tuned by factors, so it must start above 0")
        bound = 1.0 if domain is Domain.FRACTION else bound
        origin = jnp.asarray(leaves[path])
        constants = origin.ndim <= 1 and origin.size <= FEW and not in_network(path)
        chosen[path] = Coordinate(origin, domain, bound, relative and constants)
    if not chosen:
        raise ValueError("parameters must name at least one leaf, such as 'inflation'")
    return chosen


def _declared(tree: PyTree, path: tuple) -> tuple[Domain | None, float | None]:
    owner = tree
    while len(path) > 1 and isinstance(path[-1], jax.tree_util.DictKey):  # Values by leaf.
        path = path[:-1]
    for entry in path[:-1]:
        children = jax.tree.leaves_with_path(owner, is_leaf=lambda node, top=owner: node is not top)
        owner = dict(children)[(entry,)]
    return domain_of(owner, path_name(path[-1:]))


def assumed_positive(chosen: Mapping[str, Coordinate], constraints: Mapping[str, str]) -> list[str]:
    """The arguments that are kept positive only because they start so."""
    named = {x for name in constraints for x in nodes_named(name, list(chosen))}
    positive = (path for path, x in chosen.items() if x.domain is Domain.POSITIVE)
    return [path for path in positive if path.startswith(ARGUMENTS) and path not in named]


def stacked_origins(
    chosen: Mapping[str, Coordinate], starts: Sequence[Mapping[str, Any]]
) -> dict[str, Array]:
    """Give each coordinate an origin for every start. What a start leaves out keeps its value."""
    if isinstance(starts, Mapping) or not starts or not all(isinstance(x, Mapping) for x in starts):
        raise ValueError(f"starts must be a list of dicts of names and values, got {starts!r:.60}")
    usual = {path: x.origin for path, x in chosen.items()}
    rows = []
    for number, start in enumerate(starts):
        rows.append(dict(usual))
        for name, value in start.items():
            paths = [path for each in nodes_named(name, list(chosen)).values() for path in each]
            if len(paths) != 1:
                raise ValueError(
                    f"start {number} names {name!r}, which must pick one of the tuned leaves: "
                    f"{', '.join(chosen)}"
                )
            rows[-1][paths[0]] = chosen[paths[0]].checked_origin(f"{name} of start {number}", value)
    return {path: jnp.stack([row[path] for row in rows]) for path in chosen}
