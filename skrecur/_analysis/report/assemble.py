"""Compute the parts of a report, and put them together."""

import datetime
import os
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from skrecur._analysis.comparison import collecting
from skrecur._analysis.report import (
    finding,
    fleet_sections,
    forests,
    methods,
    sections,
    tables,
    withdrawal_section,
)
from skrecur._analysis.report.code import program
from skrecur._analysis.report.document import Document, Paragraph, Section
from skrecur._analysis.report.page import as_html
from skrecur._analysis.report.results import Results
from skrecur._analysis.report.sections import Source
from skrecur._analysis.report.word import as_word
from skrecur._analysis.report.words import capitalised, without_subjects
from skrecur.events._account import records_deaths
from skrecur.events._array import flattened_once


@dataclass(frozen=True)
class Report:
    """A finished report.

    Attributes
    ----------
    finding : str
        The result, in a few sentences.
    means : pandas.DataFrame
        From `skrecur.effects.adjusted_means`, for the main model. The finding quotes `rates`
        instead, since these means rest on the model, mostly take nobody to die, and take episodes
        to last no time. For one group it has the finding's ``mean``, ``lower`` and ``upper``.
    sensitivity : pandas.DataFrame
        Each model's ratios, with their intervals and p-values. The first are the finding's.
    warnings : list of str
        The warnings of the analysis.
    code : str
        A program that reads the data, fits the main model and makes the report again.
    html : str
        The whole page.
    rates : pandas.DataFrame
        Each group's counts, as from `skrecur.events.describe`; its crude ``rate``, with
        ``rate_lower`` and ``rate_upper``, per ``attrs["per"]`` of time; and, if the data show it,
        its unadjusted ``mean`` over ``attrs["period"]``, with ``lower`` and ``upper``.
    """

    finding: str
    means: pd.DataFrame = field(repr=False)
    sensitivity: pd.DataFrame = field(repr=False)
    warnings: list[str]
    code: str = field(repr=False)
    html: str = field(repr=False)
    rates: pd.DataFrame | None = field(default=None, repr=False)
    _document: Document | None = field(default=None, init=False, repr=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report to a file, in place of any that is there.

        Parameters
        ----------
        path : str or path
            A name that ends in ``.docx`` gives a Word document, which needs python-docx. Any
            other gives the HTML page.
        """
        if Path(path).suffix.lower() == ".docx":
            Path(path).write_bytes(word_file(self))
        else:
            Path(path).write_text(self.html, "utf-8", errors="xmlcharrefreplace")


def word_file(report: Report) -> bytes:
    """The contents of a report's .docx file."""
    if (document := vars(report).get("_document")) is None:
        raise ValueError("This report holds only its HTML page. Make it again to save it for Word.")
    return as_word(document)


def assemble(
    results: Results, source: Source, *, title: str | None = None, include_subjects: bool = False
) -> Report:
    """Compute everything, and write it up."""
    with flattened_once(results.study.y):
        results.compute_all()
        return _written(results, source, title, include_subjects)


def _written(results: Results, source: Source, title: str | None, include_subjects: bool) -> Report:
    study, plan, words = results.study, results.plan, results.words

    def shown(text: str) -> str:
        return words.reworded(source.wording(text if include_subjects else without_subjects(text)))

    with_deaths = records_deaths(source.account, study.y["terminal"])
    headline, reading = finding.finding(results), finding.interpretation(results)
    code = program(results, source.loading, title, include_subjects)
    with collecting(study.warnings):
        later = [
            sections.what_was_read(results, source, shown),
            *sections.rates_section(results, with_deaths),
            fleet_sections.trend(results),
            fleet_sections.amounts(results),
            fleet_sections.forecast(results),
            *([fleet_sections.worst(results)] if include_subjects else []),
            sections.effects(results),
            *sections.description(results),
            withdrawal_section.section(results),
            forests.further_section(results),
            forests.subgroups_section(results),
            sections.other_checks(results, shown),
            Section("methods", "Methods", [Paragraph(methods.methods(results))]),
            Section(
                "code", "Code", [Paragraph(code, "code"), Paragraph(methods.versions(), "note")]
            ),
        ]
    if include_subjects:
        listed = tables.subjects_table(results, with_deaths)
        later.append(Section("subjects", capitalised(words.subjects), [listed]))
    opening = [Paragraph(headline, "finding"), *[Paragraph(reading)] * bool(reading)]
    parts = [Section("finding", "", opening), sections.attention(results, shown), *later]
    today = datetime.date.today()
    document = Document(
        title or capitalised(words.events) + f" by {plan.treatment}" * (plan.treatment is not None),
        f"{today.day} {today:%B %Y}",
        [section for section in parts if section.blocks],
    )
    rates, period = results.rates.copy(), plan.times.period
    rates.attrs["per"] = plan.times.per
    rates.attrs["period"] = (period.start, period.end) if period and "mean" in rates else None
    numbers = results.adjusted_means[0], results.sensitivity
    report = Report(headline, *numbers, results.warnings, code, as_html(document), rates)
    object.__setattr__(report, "_document", document)
    return report
