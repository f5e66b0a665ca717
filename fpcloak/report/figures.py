"""Which plots there are of a case, a result, a transport and a search."""

from dataclasses import replace
from typing import Any

from fpcloak.model.answers.sensitivity import SensitivityField
from fpcloak.model.case import Case
from fpcloak.model.transport_question import Question
from fpcloak.report import (
    arrival_figures,
    image_figures,
    line_figures,
    medium_figures,
    plane_figures,
    wording,
)
from fpcloak.report.contents import Report
from fpcloak.report.cut import Cut
from fpcloak.report.field_figures import field_plots
from fpcloak.report.map_wording import reading_notes
from fpcloak.report.passage_figures import passage_plot
from fpcloak.report.plots import Plot, Plots
from fpcloak.report.search_figures import fit_plots, sensitivity_plot
from fpcloak.results.outcome import Outcome
from fpcloak.results.searches import FitOutcome, OptimumOutcome
from fpcloak.results.transport import TransportOutcome


def plots_in(report: Report) -> Plots:
    sensitivity = report.sensitivity and sensitivity_plot(report.case, *report.sensitivity)
    return plots_of(report.subject) | {"sensitivity": sensitivity}


def plots_of(subject: Any) -> Plots:
    match subject:
        case Case():
            pores = image_figures.draining_plot(subject) if subject.voxels else None
            return {"medium": medium_plot(subject), "pores": pores}
        case SensitivityField():
            return {"sensitivity": sensitivity_plot(subject.case, subject, subject.goal)}
        case TransportOutcome():
            return _plots_of_transport(subject)
        case FitOutcome():
            return fit_plots(subject.histograms) | {"medium": medium_plot(subject.case)}
        case OptimumOutcome():
            return {
                "medium": medium_plot(subject.result.case),
                "arrival": arrival_figures.arrival_plot(subject.result, subject.goal == "cloaking"),
                "passage": passage_plot(subject.result),
            }
    fields = field_plots(subject.case, subject.fem)
    return (
        plots_of(subject.case) | plots_of_arrivals(subject) | fields | plots_of_particles(subject)
    )


def medium_plot(case: Case) -> Plot:
    if case.voxels:
        return image_figures.medium_plot(case)
    return (line_figures if case.box.dimension == 1 else medium_figures).medium_plot(Cut(case))


def plots_of_arrivals(result: Outcome) -> Plots:
    return {
        "passage": passage_plot(result),
        "arrival": arrival_figures.arrival_plot(result),
        "residuals": arrival_figures.residual_plot(result),
        "wall": arrival_figures.arrival_map_plot(result),
    }


def plots_of_particles(result: Outcome) -> Plots:
    figures = line_figures if result.case.box.dimension == 1 else plane_figures
    cut = Cut(result.case)
    return {
        "particles": figures.snapshot_plot(result, cut),
        "time_spent": figures.visits_plot(result, cut, wording.visits_caption(result)),
    }


def _plots_of_transport(result: TransportOutcome) -> Plots:
    question = Question(result.case, result.across)
    shown = question.with_faces("absorbing", "absorbing")
    sentences = ["The reservoirs are drawn as walls that absorb."] if result.across else []
    caption = " ".join([*sentences, *reading_notes(result.case)])
    plots: Plots = {"medium": replace(medium_plot(shown), caption=caption)}
    if shown.voxels:
        axis = question.axis if result.across else None
        plots["pores"] = image_figures.connected_plot(shown, axis)
    if result.fem.flux is not None:
        plots["flux"] = image_figures.flux_plot(shown, result.fem.flux)
    return plots
