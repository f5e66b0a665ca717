"""Which plots there are of a case, a result, a transport and a search."""

from dataclasses import replace
from typing import Any

from fpcloak.model.answers.sensitivity import SensitivityField
from fpcloak.model.case import Case
from fpcloak.model.transport_question import Question
from fpcloak.report import arrival_figures
from fpcloak.report.change_figures import change_plots
from fpcloak.report.contents import Report
from fpcloak.report.cut import Cut
from fpcloak.report.experiment_figures import permeation_plot, signal_plot
from fpcloak.report.field_figures import field_plots, flux_plot
from fpcloak.report.map_fit_figures import map_plots
from fpcloak.report.map_wording import reading_notes
from fpcloak.report.medium_figures import (
    connected_plot,
    draining_plot,
    medium_plot,
    views_of_solids,
)
from fpcloak.report.particle_figures import particle_plots
from fpcloak.report.passage_figures import passage_plot
from fpcloak.report.plots import Plots
from fpcloak.report.search_figures import fit_plots, sensitivity_plot
from fpcloak.report.state_figures import states_plot
from fpcloak.results.outcome import Outcome
from fpcloak.results.searches import FitOutcome, OptimumOutcome
from fpcloak.results.transport import TransportOutcome


def plots_in(report: Report) -> Plots:
    sensitivity = report.sensitivity and sensitivity_plot(report.case, *report.sensitivity)
    return plots_of(report.subject) | {"sensitivity": sensitivity}


def plots_of(subject: Any) -> Plots:
    match subject:
        case Case():
            pores = draining_plot(subject) if subject.voxels else None
            return {"medium": medium_plot(subject), "pores": pores} | change_plots(subject)
        case SensitivityField():
            asked: Any = subject  # the user's Sensitivity, which knows its case and its goal
            return {"sensitivity": sensitivity_plot(asked.case, subject, asked.goal)}
        case TransportOutcome():
            return _plots_of_transport(subject)
        case FitOutcome():
            of_maps = map_plots(subject.case, subject.maps)
            return of_maps | fit_plots(subject) | {"medium": medium_plot(subject.case)}
        case OptimumOutcome():
            return {
                "medium": medium_plot(subject.result.case),
                "arrival": arrival_figures.arrival_plot(subject.result, subject.goal == "cloaking"),
                "passage": passage_plot(subject.result),
            }
    fields = field_plots(subject.case, subject.fem)
    return plots_of(subject.case) | arrival_plots(subject) | fields | particle_plots(subject)


def arrival_plots(result: Outcome) -> Plots:
    return {
        "passage": passage_plot(result),
        "permeation": permeation_plot(result),
        "signals": signal_plot(result),
        "states": states_plot(result),
        "arrival": arrival_figures.arrival_plot(result),
        "residuals": arrival_figures.residual_plot(result),
        "wall": arrival_figures.arrival_map_plot(result),
    }


def _plots_of_transport(result: TransportOutcome) -> Plots:
    question = Question(result.case, result.across)
    shown = question.with_faces("absorbing", "absorbing")
    sentences = ["The reservoirs are drawn as walls that absorb."] if result.across else []
    caption = " ".join([*views_of_solids(Cut(shown)), *sentences, *reading_notes(result.case)])
    plots: Plots = {"medium": replace(medium_plot(shown), caption=caption)}
    plots |= change_plots(result.case)
    if shown.voxels:
        axis = question.axis if result.across else None
        plots["pores"] = connected_plot(shown, axis)
    if result.fem.flux is not None:
        plots["flux"] = flux_plot(shown, result.fem.flux)
    return plots
