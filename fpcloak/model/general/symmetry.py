"""Refuse what a body of revolution cannot have, or what its section does not say."""

from collections.abc import Iterable

from fpcloak.errors import InputError
from fpcloak.model.fields.tensors import components
from fpcloak.model.general.zones import Material


def check_tensors(materials: Iterable[Material]) -> None:
    """Refuse a tensor whose equation depends on how it turns about the axis.

    Fick's law never does. Under a noise convention a diagonal tensor has D_φφ = D_xx, as it must
    on the axis, and its equation is then the planar one.
    """
    for material in materials:
        if material.form == "fick" or material.tensor.isotropic:
            continue
        is_diagonal = components(material.tensor)[1].constant == 0
        if material.form == "transformed" or not is_diagonal:
            wanted = "one value" if material.form == "transformed" else "a tensor with xy = 0"
            raise InputError(
                f"With box.symmetry, {material.key_of('diffusivity')} must be {wanted} under this "
                'dynamics.form. Give that, or use "fick", or state the body in 3D.'
            )
