"""The forms of the equation: a noise convention α, ``transformed`` or ``fick``."""

from fpcloak.inputs import checks

type Form = float | str

CONVENTIONS = {"ito": 0.0, "stratonovich": 0.5, "anti-ito": 1.0}
NAMES = {
    "ito": "Itô",
    "stratonovich": "Stratonovich",
    "anti-ito": "anti-Itô",
    "transformed": "transformed",
    "fick": "Fick",
}


def checked_form(form: object) -> Form:
    if isinstance(form, str):
        return checks.choice("dynamics.form", form, NAMES)
    return checks.number("dynamics.form", form, 0, 1)


def alpha_of(form: Form) -> float | None:
    """Return a form's α, or None for the two forms that are not noise conventions."""
    return CONVENTIONS.get(form) if isinstance(form, str) else form


def form_label(form: Form) -> str:
    if isinstance(form, str):
        return NAMES[form]
    named = [NAMES[name] for name, alpha in CONVENTIONS.items() if alpha == form]
    return named[0] if named else f"α = {form:g}"


def has_variable_friction(mass: float, form: Form) -> bool:
    """Return whether underdamped particles have the friction D0/D, as in all forms but Itô."""
    return mass > 0 and alpha_of(form) != 0
