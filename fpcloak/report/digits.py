"""Numbers as text, with their errors and no more digits than those support."""

import math
from decimal import ROUND_HALF_EVEN, ROUND_UP, Context, Decimal

# A double holds no more significant digits than this.
_MOST_DIGITS = 15
_DIGITS_WITHOUT_ERROR = 6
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


def _text(number: Decimal, is_plain: bool) -> str:
    """Write all the digits of a rounded number, in a form that ``float`` reads."""
    if not number:
        return f"{abs(number):f}" if is_plain else "0"
    if is_plain:
        return f"{number:f}"
    return f"{number.scaleb(-number.adjusted()):f}e{number.adjusted():+03d}"
