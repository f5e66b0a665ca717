"""The plain box in closed form."""

import numpy as np

from fpcloak.model.answers.empty_box import free_mean_arrival_time, free_wall_fractions
from fpcloak.model.answers.solutions import FreeSolution
from fpcloak.model.case import Case


def free_solution(case: Case) -> FreeSolution:
    stages, arrival = len(case.times), np.zeros((len(case.times), *case.arrival_shape))
    if "bottom" in case.box.sinks:
        arrival = arrival[0].size * free_wall_fractions(case, "bottom", case.bins)
    return FreeSolution(
        arrival_map=arrival,
        absorbed_by_wall={wall: free_wall_fractions(case, wall).ravel() for wall in case.box.sinks},
        trapped=np.zeros(stages),
        in_core=np.zeros(stages),
        mean_arrival_time=free_mean_arrival_time(case),
    )


def empty_solution(case: Case) -> FreeSolution:
    """Return the answer for a box that nothing supplies."""
    nothing = np.zeros(len(case.times))
    return FreeSolution(
        arrival_map=np.zeros((len(case.times), *case.arrival_shape)),
        absorbed_by_wall=dict.fromkeys(case.box.sinks, nothing),
        trapped=nothing,
        in_core=nothing,
        mean_arrival_time=None,
    )
