"""The few units that places and observations are converted between."""

# For each spelling: the quantity, and the factor and the offset that give it in the base unit.
_UNITS = {
    spelling: (quantity, factor, offset)
    for quantity, factor, offset, spellings in [
        ("length", 1.0, 0.0, "m meter meters metre metres"),
        ("length", 1e3, 0.0, "km kilometer kilometers kilometre kilometres"),
        ("length", 1e-2, 0.0, "cm centimeter centimeters centimetre centimetres"),
        ("length", 1e-3, 0.0, "mm millimeter millimeters millimetre millimetres"),
        ("length", 0.3048, 0.0, "ft foot feet"),
        ("pressure", 1.0, 0.0, "hpa mb mbar millibar millibars"),
        ("pressure", 1e-2, 0.0, "pa pascal pascals"),
        ("pressure", 1e2, 0.0, "dbar decibar decibars"),
        ("pressure", 1e1, 0.0, "kpa"),
        ("pressure", 1e3, 0.0, "bar"),
        ("temperature", 1.0, 0.0, "k kelvin degk degreek degreesk degreekelvin degreeskelvin"),
        ("temperature", 1.0, 273.15, "c °c degc celsius degreec degreesc"),
        ("temperature", 1.0, 273.15, "degreecelsius degreescelsius"),
        ("temperature", 5 / 9, 459.67 * 5 / 9, "f °f degf fahrenheit degreef degreesf"),
        ("speed", 1.0, 0.0, "m/s ms-1 ms**-1 ms^-1 metersecond-1"),
        ("speed", 1e-2, 0.0, "cm/s cms-1 centimeter/s"),
        ("salinity", 1.0, 0.0, "psu pss-78 1e-3 0.001 ppt"),
        ("fraction", 1.0, 0.0, "1 fraction"),
        ("fraction", 1e-2, 0.0, "% percent"),
    ]
    for spelling in spellings.split()
}


def _plain(units: str) -> str:
    return units.lower().replace(" ", "").replace("_", "")


def quantity_of(units: str) -> str | None:
    return _UNITS.get(_plain(units), (None,))[0]


def conversion(source: str, target: str) -> tuple[float, float] | None:
    """The factor and the offset from one unit to another; None if they are not known to agree."""
    if _plain(source) == _plain(target):
        return 1.0, 0.0
    if {quantity_of(source), quantity_of(target)} == {"salinity", "fraction"} and "1" in (
        source,
        target,
    ):
        return 1.0, 0.0  # CF gives practical salinity the unit "1".
    if quantity_of(source) is None or quantity_of(source) != quantity_of(target):
        return None
    (_, factor, offset), (_, its_factor, its_offset) = (_UNITS[_plain(x)] for x in (source, target))
    return factor / its_factor, (offset - its_offset) / its_factor
