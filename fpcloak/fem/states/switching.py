"""Hold the rates at which mass moves between the states at each site, and eliminate a state."""

from dataclasses import dataclass

import numpy as np

from fpcloak.arrays import Array


@dataclass(frozen=True, eq=False)
class Switching:
    """These rates [D0/L²] act within each site. Their matrix G gives dm/dt = −G m for the masses.

    A loss is any rate at which mass leaves all states there, such as that of a reset.
    """

    rates: dict[tuple[int, int], Array]  # by the states (from, to)
    losses: dict[int, Array]  # by state

    def leaving(self, state: int) -> Array:
        """Return the whole rate at which mass leaves a state."""
        outward = (rate for (start, _), rate in self.rates.items() if start == state)
        return sum(outward, self.losses[state])

    def times(self, masses: list[Array], transposed: bool = False) -> list[Array]:
        """Return the product of G, or of its transpose, with values [state][site]."""
        products = [self.losses[state] * own for state, own in enumerate(masses)]
        for (start, end), rate in self.rates.items():
            if transposed:
                products[start] += rate * (masses[start] - masses[end])
            else:
                products[start] += (flux := rate * masses[start])
                products[end] -= flux
        return products

    def without(self, state: int, is_held: Array) -> tuple["Switching", "Elimination"]:
        """Return the rates among the other states once a state's equation is solved for its mass.

        What enters the state leaves it at once by each of its exits, in proportion. Where it
        ``is_held`` at 0 or has no exit, all of that is lost. Nothing is subtracted, so no digits
        are lost however fast the switches are.
        """
        leaving = self.leaving(state)
        is_lost = (is_held > 0) | (leaving == 0)
        stay = np.divide(1, leaving, out=np.zeros(len(leaving)), where=~is_lost)
        inward = {start: rate for (start, end), rate in self.rates.items() if end == state}
        shares = {end: rate * stay for (start, end), rate in self.rates.items() if start == state}
        rates = {pair: rate for pair, rate in self.rates.items() if state not in pair}
        losses = {other: loss for other, loss in self.losses.items() if other != state}
        for start, rate in inward.items():
            losses[start] = losses[start] + rate * (self.losses[state] * stay + is_lost)
            for end in shares.keys() - {start}:
                rates[start, end] = rates.get((start, end), 0.0) + rate * shares[end]
        return Switching(rates, losses), Elimination(state, stay, inward, shares)


@dataclass(frozen=True, eq=False)
class Elimination:
    """An elimination keeps what gives a state's mass from those of the states that were left."""

    state: int
    stay: Array  # the mean time of one visit
    inward: dict[int, Array]  # the rate from each other state
    shares: dict[int, Array]  # of what leaves, that which goes to each other state
