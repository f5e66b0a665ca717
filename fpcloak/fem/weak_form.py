"""State the equation that the elements solve, as one integrand in UFL for each term.

In each zone the density is P = w u. The weight w takes up what it can of the drift and the
potential, and c is the velocity that is left, so the Fokker–Planck equation is

    w ∂u/∂t + ∇·J = −k w u,    J = −wD ∇u + wc u.

Testing with a continuous v gives  M du/dt + K u = 0.  M is the integral of ``capacity``, and K that
of the others. Reflecting and periodic walls add no term, and u = 0 on what absorbs. Since v is
continuous, v = 1 conserves mass on any mesh. The trial function u is continuous too, except that
beside an anisotropic interface each side scales it to its own P (``general.jump_scales``).
The mesh is cut along membranes, and ``discretisation.membrane_terms`` couples their sides.

These very functions are assembled, and differentiated by ``repeated.adjoint``. FFCx compiles them
for a radial medium in 2D, and ``discretisation.integrands`` evaluates them for all others.
"""

from ufl import dot, grad
from ufl.core.expr import Expr

from fpcloak.model.terms import Support


def capacity(u: Expr, v: Expr, w: Expr) -> Expr:
    """Return the integrand of the mass matrix M."""
    return w * u * v


def diffusion(u: Expr, v: Expr, wD: Expr) -> Expr:
    """Return the integrand of diffusion."""
    return dot(wD * grad(u), grad(v))


def advection(u: Expr, v: Expr, wc: Expr) -> Expr:
    """Return the integrand of the velocity c that the weight leaves."""
    return -u * dot(wc, grad(v))


def decay(u: Expr, v: Expr, wk: Expr) -> Expr:
    """Return the integrand of a decay at the rate k."""
    return wk * u * v


def switch(u: Expr, v: Expr, wk: Expr) -> Expr:
    """Return the integrand of a switch or a reset at the rate k, in the state that it leaves.

    The state that a switch enters gets the opposite, with its own v.
    """
    return wk * u * v


def reaction(u: Expr, v: Expr, w_kappa: Expr) -> Expr:
    """Return the integrand on a reactive wall or hole, which takes J·n = κP."""
    return w_kappa * u * v


def interface_current(u: Expr, v: Expr, wj: Expr) -> Expr:
    """Return the integrand, on one side of a jump of a tensor, of the current P j along it.

    A noise convention gives rise to it, and ``jump_law.current`` is the velocity j.
    """
    return -u * dot(wj, grad(v))


# The integrand of each rate of loss, by its key. Its coefficient is w times that rate.
OF_LOSSES = {"decay": decay}

SUPPORT = Support(
    {"diffusivity", "drift", "potential", "membrane", *OF_LOSSES},
    "The finite elements have no integrand for {key}. Remove it.",
)
