"""Numbers as text, with their errors and no more digits than those support."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, ROUND_UP, Context, Decimal

# A double holds no more significant digits than this.
_MOST_DIGITS = 15
_DIGITS_WITHOUT_ERROR = 6
# An estimate below this part of its value is rounding, and more digits would only crowd a table.
FINEST_ESTIMATE = 1e-7
# Between these powers of ten, a number is written without an exponent.
_PLAIN_POWERS = range(-4, 6)


def measured(value: float | None, error: float | None = None, *, is_estimate: bool = False) -> str:
    """Return ``value ± error``, with both rounded to the error's last digit.

    Parameters
    ----------
    value
        The number. None and NaN are shown as a dash.
    error
        Its error, which keeps two digits. With None or 0, the value stands alone, to six digits.
        With NaN (not known) or infinity, it stands to three digits beside ``± ?`` or ``± ∞``.
    is_estimate
        Whether the error is only a rough size, as that of a discretisation is. It is then rounded
        up to one digit.

    Examples
    --------
    >>> measured(0.2348466, 0.0047), measured(0.2348466, 0.0047, is_estimate=True)
    ('0.2348 ± 0.0047', '0.235 ± 0.005')
    >>> measured(3.01234e-14, 2.5e-16)
    '3.012e-14 ± 2.5e-16'
    """
    if value is None or math.isnan(value):
        return "–"
    if not error or math.isinf(value):
        return f"{value + 0.0:.{_DIGITS_WITHOUT_ERROR}g}"
    if not math.isfinite(error):
        return f"{value + 0.0:.3g} ± {'?' if math.isnan(error) else '∞'}"
    digits, rounding = (1, ROUND_UP) if is_estimate else (2, ROUND_HALF_EVEN)
    error = max(abs(error), abs(value) * 10.0 ** (digits - _MOST_DIGITS))
    # Six digits first, so that 0.30000000000000004 is not rounded up to 0.4.
    shown_error = Context(digits, rounding).create_decimal(f"{error:.5e}")
    last_place = Decimal(1).scaleb(shown_error.adjusted() + 1 - digits)
    shown_error, shown_value = (
        Decimal(x).quantize(last_place) for x in (shown_error, float(value))
    )
    is_plain = max(abs(shown_value), shown_error).adjusted() in _PLAIN_POWERS
    is_error_plain = is_plain and shown_error.adjusted() >= _PLAIN_POWERS.start - 1
    return f"{_text(shown_value, is_plain)} ± {_text(shown_error, is_error_plain)}"


def estimated(value: float | None, error: float | None) -> str:
    """Return a result of the finite elements with its estimated error, if it has one."""
    if value is None or not error:
        return measured(value)
    return measured(value, max(error, FINEST_ESTIMATE * abs(value)), is_estimate=True)


def counted_fraction(part: float, count: int, whole: float = 1.0) -> str:
    """Return part of the ``whole`` of so many particles, with its binomial error or that of one."""
    if not 0 < part / whole < 1 - 1e-12:
        return f"{part:g} ± {whole / count:.1g}"
    return measured(part, math.sqrt(part * (whole - part) / count))


def told_apart(first: float, second: float) -> tuple[str, str]:
    """Return two values to the second digit of their difference."""
    one, other = (measured(value, first - second).partition(" ±")[0] for value in (first, second))
    return one, other


def enclosing(low: float, high: float) -> tuple[str, str]:
    """Return two bounds to the second digit of their gap, rounded outwards so that they hold."""
    if not 0 < (gap := max(high - low, FINEST_ESTIMATE * abs(high))) < math.inf:
        return measured(low), measured(high)
    last_place = Decimal(1).scaleb(Decimal(gap).adjusted() - 1)
    lower = Decimal(low).quantize(last_place, ROUND_FLOOR)
    upper = Decimal(high).quantize(last_place, ROUND_CEILING)
    is_plain = upper.adjusted() in _PLAIN_POWERS
    return _text(lower, is_plain), _text(upper, is_plain)


def _text(number: Decimal, is_plain: bool) -> str:
    """Write all the digits of a rounded number, in a form that ``float`` reads."""
    if not number:
        return f"{abs(number):f}" if is_plain else "0"
    if is_plain:
        return f"{number:f}"
    return f"{number.scaleb(-number.adjusted()):f}e{number.adjusted():+03d}"
