"""Reports of simulated spreadsheets, with ratios from R, as pages and as Word documents."""

import datetime
import io
import pickle
import re
import shlex
import shutil
import subprocess
import sys
import time

import pytest

from skrecur import datasets
from skrecur._utils import progress
from skrecur.cli import main
from skrecur.report import report
from tests.helpers import CASES
from tests.report.pages import Page

pytestmark = pytest.mark.slow
THREE = (
    "three_arms.xlsx --sheet Patients --event-sheet Admissions --subject 'Subject ID' --time "
    "'Admission date' --episode-end 'Discharge date' --follow-up 'Last known alive' --origin "
    "Randomised --terminal 'Date of death' --treatment Treatment --covariates Age,Sex"
)
# The flags; what the finding must say; and what else the page must.
UPLOADS = {
    "three arms": (
        THREE,
        r"^Over all follow-up .* for Drug 5 mg and 0.48 .* for Drug 10 mg.* all 3 groups .* Deaths",
        "Sex: M against F",
    ),
    "deaths among events": (
        "deaths_among_events.xlsx --sheet Patients --event-sheet Events --subject 'Study no' "
        "--time 'Event date' --follow-up 'End of study date' --origin 'Start date' --event "
        "Description --event-value Bleed --terminal-value Death --treatment Allocation",
        r"0.48 \(95% CI 0.30 to 0.75.* 13 of 70 for Active and 11 of 70 for Placebo",
        "'Death' means death (24 rows)",
    ),
    "french": (
        "french_patients.csv --event-file french_falls.csv --subject 'N° patient' --time 'Date de "
        "la chute' --follow-up 'Date des dernières nouvelles' --origin \"Date d'inclusion\" "
        "--terminal Décès --terminal-value Oui --treatment Bras",
        "23 of 80 for Traité and 17 of 80 for Témoin",
        "death 'Décès'",
    ),
    "age": (
        "age_scale.csv --subject person_id --start age_in --stop age_out --event infection "
        "--treatment smoking --reference smoking=Never --time-unit years",
        r"1.91 \(95% CI 1.46 to 2.49; p < 0.001\) for Current.* from 52 to 7\d years, if followed",
        "Entering after time 0: 300 subjects.",
    ),
    "doses": (
        "dose_counts.xlsx --subject ID --count Exacerbations --exposure 'Days on study' "
        "--treatment Dose --time-unit days",
        "against 0 mg .* 50 mg.* 100 mg.* 200 mg.* per subject per year at risk",
        "1 left out (a totals row)",
    ),
    "one group": (
        "one_arm.csv --subject MRN --time 'Hypo time' --follow-up Discharged --origin Admitted "
        "--horizon 66 --subject-name patients",
        "35 patients had 178 events.* per patient in the first 66 days was 7.7[78]",
        "The dispersion is 0.37",
    ),
    "crossover": (
        "crossover.csv --subject Patient --period Period --count Attacks --exposure Days "
        "--treatment Treatment --time-unit days",
        "per period of 84 days at risk was 4.62 .* for Active and 7.48",
        "Changing within subjects: Treatment.",
    ),
    "long labels": (
        "long_labels.csv --subject id --start start --stop stop --event event --treatment Arm "
        "--subgroups Sex",
        "against Placebo",
        "Interaction",
    ),
}


@pytest.fixture
def written(tmp_path, monkeypatch):
    pytest.importorskip("openpyxl")
    monkeypatch.chdir(CASES / "uploads")

    def run(line, name="report.html"):
        assert main(["report", *shlex.split(line), "-o", str(tmp_path / name)]) == 0
        return tmp_path / name

    return run


@pytest.mark.parametrize("name", UPLOADS)
def test_uploads(written, name):
    line, finding, text = UPLOADS[name]
    source = written(line).read_text("utf-8")
    page = Page(source)
    assert re.search(finding, page.run().finding) and text in page.text
    assert f"{datetime.date.today():%B %Y}" in page.text and "The dispersion is" in page.text
    assert not re.search(r"\de\+\d|\bnan\b|not estimable|\btrial\b", page.text.split("import")[0])
    widths = re.findall(r'<svg [^>]*?width="(\d+)"', source)
    assert widths and max(map(int, widths)) < 760


def test_the_models_that_agree_are_named(written):
    # The odds ratio's interval includes 1, and those of the rate ratio do not.
    text = Page(written(UPLOADS["crossover"][0]).read_text("utf-8")).text
    assert "0.32 (0.10 to 1.05)" in text
    assert "rate ratio agree on whether its interval excludes 1. The other rows answer" in text


def test_three_arms_fit_on_four_pages(written, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("There is no browser.")
    printed, flags = tmp_path / "report.pdf", ["--headless", "--no-sandbox"]
    flags += [f"--print-to-pdf={printed}", f"--user-data-dir={tmp_path / 'browser'}"]
    subprocess.run([browser, *flags, written(THREE).as_uri()], check=True, capture_output=True)
    assert 0 < len(re.findall(rb"/Type /Page\b", printed.read_bytes())) <= 4


def test_word_has_the_content_of_the_page(written):
    docx = pytest.importorskip("docx")
    source, file = written(THREE).read_text("utf-8"), docx.Document(written(THREE, "report.DOCX"))
    page = Page(re.sub("<svg.*?</svg>|<style.*?</style>|<title.*?</title>", "", source, flags=re.S))
    found = "".join(file.element.body.xpath(".//w:t/text()"))
    assert "".join(found.split()) == "".join(page.text.split())
    assert (len(file.tables), len(file.inline_shapes)) == (
        source.count("<table"),
        source.count("<svg"),
    )


def test_word_keeps_any_text_as_text(tmp_path):
    docx = pytest.importorskip("docx")
    X, y = datasets.load_cgd(return_X_y=True)
    X = X[["treat"]].assign(treat=X["treat"].cat.rename_categories(["<w:p>\x01", "a & b\n"]))
    result = pickle.loads(pickle.dumps(report(X, y, treatment="treat", title="\ud800")))
    result.save(tmp_path / "report.docx")
    cells = docx.Document(tmp_path / "report.docx").tables[0].columns[0].cells
    assert [cell.text for cell in cells] == ["treat", "<w:p><U+0001>", "a & b<U+000A>"]


def test_word_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "docx", None)
    assert main(["report", "absent.csv", "--subject", "id", "-o", "report.docx"]) == 1
    assert "pip install python-docx" in capsys.readouterr().err


def test_one_group_without_covariates():
    y = datasets.load_valve_seats(return_X_y=True)[1]
    result = report(None, y, subject_name="engines", event_name="replacements", time_unit="days")
    assert "41 engines had 48 replacements" in result.finding and result.sensitivity.empty
    assert result.rates["rate"].item() == pytest.approx(48 / y["stop"].sum() * 365.25)
    with pytest.raises(ValueError, match="Name them with treatment="):
        report(None, y, reference="a")


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_on_a_terminal(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    for _ in progress.with_progress(range(3), "Working"):
        time.sleep(0.3)
    assert ("Working" in stream.getvalue()) == is_terminal
