"""State the equation that the elements solve, in UFL.

In each zone the density is P = w u. The weight w takes up what it can of the drift, and c is the
velocity that is left, so the Fokker–Planck equation is

    w ∂u/∂t + ∇·J = −k w u,    J = −wD ∇u + wc u.

Testing with a continuous v gives  M du/dt + K u = 0.  M is ``capacity``, and K is the sum of the
other forms. Reflecting and periodic walls add no term, and u = 0 on what absorbs. Since v is
continuous, v = 1 conserves mass on any mesh. The trial function u is continuous too, except that
beside an anisotropic interface each side scales it to its own P (``general.jump_scales``).
The mesh is cut along membranes, so there both u and v jump.

A radial medium in 2D compiles these forms. Other media get the same matrices, faster, from
``dense_assembly`` and ``MeshedMedium.edge_terms``. ``tests/fem/test_weak_form.py`` checks that.
"""

from ufl import Argument, Form, Measure, dot, grad, jump
from ufl.core.expr import Expr


def capacity(u: Argument, v: Argument, w: Expr, dx: Measure) -> Form:
    """Return the form ∫ w u v of the mass matrix M."""
    return w * u * v * dx


def diffusion(u: Argument, v: Argument, wD: Expr, dx: Measure) -> Form:
    """Return the diffusive term ∫ wD ∇u·∇v of K."""
    return dot(wD * grad(u), grad(v)) * dx


def advection(u: Argument, v: Argument, wc: Expr, dx: Measure) -> Form:
    """Return the term −∫ u wc·∇v of K, where c is the velocity that the weight leaves."""
    return -u * dot(wc, grad(v)) * dx


def decay(u: Argument, v: Argument, w: Expr, rate: Expr, dx: Measure) -> Form:
    """Return the term ∫ k w u v of K, where k is the ``rate`` of decay."""
    return rate * w * u * v * dx


def membrane(u: Argument, v: Argument, w: Expr, share: Expr, resistance: Expr, dS: Measure) -> Form:
    """Return a membrane's term of K, by which P/share falls by the flux times the resistance.

    See ``general.membranes``.
    """
    in_series = (resistance / share)("+") + (resistance / share)("-")
    return jump(w * u / share) / in_series * jump(v) * dS


def reaction(u: Argument, v: Argument, w: Expr, reactivity: Expr, ds: Measure) -> Form:
    """Return the term ∫ κ w u v ds of K, by which a reactive wall or hole takes J·n = κP."""
    return reactivity * w * u * v * ds


def interface_current(u: Argument, v: Argument, w: Expr, velocity: Expr, ds: Measure) -> Form:
    """Return the term of K for the current P·velocity along a jump of a tensor.

    A noise convention gives rise to it. ``ds`` covers one side of the interface, and
    ``jump_law.current`` is the velocity.
    """
    return -w * u * dot(velocity, grad(v)) * ds
