"""Heights and pressures from dimensionless levels, by Appendix D of the CF conventions.

Each formula takes its terms under the appendix's names. A term that a file leaves out is 0, as the
appendix says. `k` numbers the levels from 1.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .layout import attribute
from .units import conversion, quantity_of

if TYPE_CHECKING:
    import xarray as xr

Term = Any  # An xarray Variable, or 0.


def _ocean_s(s: Term, eta: Term, depth: Term, a: Term, b: Term, depth_c: Term) -> Term:
    middle = np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5
    stretched = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * middle
    return eta * (1 + s) + depth_c * s + (depth - depth_c) * stretched


def _ocean_s_g1(s: Term, c: Term, eta: Term, depth: Term, depth_c: Term) -> Term:
    at_rest = depth_c * s + (depth - depth_c) * c
    return at_rest + eta * (1 + at_rest / depth)


def _ocean_s_g2(s: Term, c: Term, eta: Term, depth: Term, depth_c: Term) -> Term:
    return eta + (eta + depth) * (depth_c * s + depth * c) / (depth_c + depth)


def _sigma_z(
    k: Term, sigma: Term, eta: Term, depth: Term, depth_c: Term, nsigma: Term, zlev: Term
) -> Term:
    """Older files count the sigma levels. Newer ones leave `sigma` or `zlev` missing instead."""
    upper = eta + sigma * (np.minimum(depth_c, depth) + eta)
    follows = (
        (k <= nsigma) if np.any(nsigma) and not (np.isnan(sigma).any()) else np.isfinite(sigma)
    )
    return _where(follows, upper, zlev)


def _double_sigma(
    k: Term, sigma: Term, depth: Term, z1: Term, z2: Term, a: Term, href: Term, k_c: Term
) -> Term:
    interface = (z1 + z2) / 2 + (z1 - z2) / 2 * np.tanh(2 * a / (z1 - z2) * (depth - href))
    return _where(k <= k_c, sigma * interface, interface + (sigma - 1) * (depth - interface))


def _where(condition: Term, one: Term, other: Term) -> Term:
    import xarray as xr

    return xr.where(condition, one, other)


# For each standard name: the formula, its quantity, and the terms that have that quantity's units.
_FORMULAS: dict[str, tuple[Callable[..., Term], str, str]] = {
    "atmosphere_ln_pressure_coordinate": (lambda p0, lev: p0 * np.exp(-lev), "pressure", "p0"),
    "atmosphere_sigma_coordinate": (
        lambda sigma, ps, ptop: ptop + sigma * (ps - ptop),
        "pressure",
        "ps ptop",
    ),
    "atmosphere_hybrid_sigma_pressure_coordinate": (
        lambda a, ap, b, ps, p0: a * p0 + ap + b * ps,
        "pressure",
        "ps ap p0",
    ),
    "atmosphere_hybrid_height_coordinate": (lambda a, b, orog: a + b * orog, "length", "a orog"),
    "atmosphere_sleve_coordinate": (
        lambda a, b1, b2, ztop, zsurf1, zsurf2: a * ztop + b1 * zsurf1 + b2 * zsurf2,
        "length",
        "ztop zsurf1 zsurf2",
    ),
    "ocean_sigma_coordinate": (
        lambda sigma, eta, depth: eta + sigma * (depth + eta),
        "length",
        "depth eta",
    ),
    "ocean_s_coordinate": (_ocean_s, "length", "depth eta depth_c"),
    "ocean_s_coordinate_g1": (_ocean_s_g1, "length", "depth eta depth_c"),
    "ocean_s_coordinate_g2": (_ocean_s_g2, "length", "depth eta depth_c"),
    "ocean_sigma_z_coordinate": (_sigma_z, "length", "depth eta depth_c zlev"),
    "ocean_double_sigma_coordinate": (_double_sigma, "length", "depth z1 z2 a href"),
}


def evaluate(
    standard_name: str,
    terms: Mapping[str, "xr.DataArray"],
    levels: "xr.DataArray",
    note: Callable[[str], None],
) -> tuple["xr.Variable", str, str]:
    """Give the heights or pressures, their units, and the direction in which they are positive.

    All terms are first converted to the units of the first that declares any.
    """
    if standard_name not in _FORMULAS:
        raise ValueError(f"CF has none for the standard name {standard_name!r}")
    formula, quantity, with_units = _FORMULAS[standard_name]
    roles = [role for role in with_units.split() if role in terms]
    declared = {role: attribute(terms[role], "units") for role in roles}
    usual = "Pa" if quantity == "pressure" else "m"
    units = next((x for x in declared.values() if quantity_of(x) == quantity), usual)
    values: dict[str, Term] = {
        role: x.variable.to_base_variable().astype(float) for role, x in terms.items()
    }
    for role, own in declared.items():
        if own in ("", "1"):
            note(f"{terms[role].name} has no units, and is read in {units}.")
        elif (change := conversion(own, units)) is None:
            raise ValueError(f"{terms[role].name} is in {own}, which is no {quantity}")
        else:
            values[role] = change[0] * values[role]
    names = inspect.signature(formula).parameters
    if unknown := sorted(values.keys() - names.keys()):
        raise ValueError(f"it has no term {', '.join(unknown)}")
    values["k"] = levels.variable.to_base_variable().copy(data=np.arange(1, levels.size + 1))
    found = formula(**{name: values.get(name, 0.0) for name in names})
    # The double sigma formula gives depths, if the depth of its interface is positive.
    downward = quantity == "pressure" or (
        formula is _double_sigma and np.nanmedian(found.values) > 0
    )
    return found, units, "down" if downward else "up"
