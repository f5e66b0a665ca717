"""The plain box in closed form."""

import numpy as np

from fpcloak.model.answers.empty_box import free_mean_arrival_time, free_wall_fractions
from fpcloak.model.answers.solutions import FreeSolution
from fpcloak.model.case import Case


def free_solution(case: Case) -> FreeSolution:
    stages, cells = len(case.times), case.bins ** (case.box.dimension - 1)
    return FreeSolution(
        arrival_map=cells * free_wall_fractions(case, "bottom", case.bins),
        absorbed_by_wall={wall: free_wall_fractions(case, wall).ravel() for wall in case.box.sinks},
        trapped=np.zeros(stages),
        in_core=np.zeros(stages),
        mean_arrival_time=free_mean_arrival_time(case),
    )
