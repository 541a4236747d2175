"""Lay a report out as a Word document, with real tables."""

import datetime
import io
import re
from typing import Any

import numpy as np
import vl_convert

from skrecur._analysis.report.document import Document, Figure, Paragraph, Table
from skrecur._utils.extras import require
from skrecur._utils.text import legible

# Lengths are in points. The text has the same width on A4 as on Letter paper.
_PAGE, _MARGINS, _TALLEST, _PER_PIXEL = (595, 842), (40, 45), 640, 0.72
_WIDTH = _PAGE[0] - 2 * _MARGINS[1]
# The space at each side of a cell's text, and how much wider bold text is.
_PADDING, _BOLD = 3, 1.1
# Each style's size, the space before and after it, and the colour of any rule at its left.
_STYLES = {
    "Normal": (9.5, 3, 3, None),
    "Title": (16, 0, 2, None),
    "Heading 1": (11, 9, 3, None),
    "Finding": (10, 2, 4, "2286C3"),
    "Concern": (9.5, 3, 3, "D55E00"),
    "Note": (8.5, 3, 3, None),
    "Code": (8, 3, 3, None),
    "Table text": (8.5, 1, 1, None),
}


def require_word() -> None:
    """Raise, saying how to install it, if python-docx is missing."""
    require("docx", "word", "python-docx")


def as_word(document: Document) -> bytes:
    """The contents of a .docx file."""
    require_word()
    writer = _Writer(document.title)
    writer.paragraph(Paragraph(document.date, "note"), False)
    for section in document.sections:
        if section.heading:
            writer.file.add_heading(legible(section.heading))
        for place, block in enumerate(section.blocks, 1):
            is_followed = place < len(section.blocks) and section.key != "subjects"
            if isinstance(block, Table):
                writer.table(block, is_followed)
            elif isinstance(block, Figure):
                writer.figure(block, is_followed)
            else:
                writer.paragraph(
                    block, is_followed and not isinstance(section.blocks[place], Paragraph)
                )
    writer.file.save(content := io.BytesIO())
    return content.getvalue()


def _points(length: float) -> int:
    return round(12_700 * length)


def _element(tag: str, *children: Any, **attributes: object) -> Any:
    """An element of Word's XML, for what python-docx has no property for."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    element = OxmlElement(f"w:{tag}", {qn(f"w:{k}"): str(v) for k, v in attributes.items()})
    element.extend(children)
    return element


class _Writer:
    def __init__(self, title: str) -> None:
        import docx

        self.file: Any = docx.Document()
        about = self.file.core_properties
        page: Any = self.file.sections[0]
        about.title, about.author, about.comments = legible(title)[:255], "", ""
        about.created = about.modified = datetime.datetime.now(datetime.UTC)
        page.page_width, page.page_height = map(_points, _PAGE)
        page.top_margin = page.bottom_margin = _points(_MARGINS[0])
        page.left_margin = page.right_margin = _points(_MARGINS[1])
        for name, settings in _STYLES.items():
            self._style(name, *settings)
        self.file.add_heading(legible(title), 0)

    def _style(self, name: str, size: float, before: int, after: int, rule: str | None) -> None:
        from docx.enum.style import WD_STYLE_TYPE

        styles = self.file.styles
        style = styles[name] if name in styles else styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        # The template's colours, fonts and rules would otherwise show through.
        for part in style.element.xpath("w:rPr | w:pPr/w:pBdr"):
            part.getparent().remove(part)
        if rule is not None:
            left = _element("left", val="single", sz=24, space=6, color=rule)
            style.element.get_or_add_pPr().append(_element("pBdr", left))
            style.paragraph_format.left_indent = _points(9)
        style.font.name = "Courier New" if name == "Code" else "Arial"
        style.font.size, style.font.bold = _points(size), name in ("Title", "Heading 1")
        spacing = style.paragraph_format
        spacing.space_before, spacing.space_after = _points(before), _points(after)
        spacing.line_spacing = 1.0

    def paragraph(self, block: Paragraph, keep_with_next: bool) -> None:
        style = "Normal" if block.style == "plain" else block.style.capitalize()
        paragraph = self.file.add_paragraph(style=style)
        paragraph.paragraph_format.keep_with_next = keep_with_next
        # To keep a long paragraph whole, LibreOffice would leave its heading on the page before.
        paragraph.paragraph_format.keep_together = block.style not in ("plain", "code")
        if block.lead:
            paragraph.add_run(f"{legible(block.lead)} ").bold = True
        paragraph.add_run(legible(block.text.rstrip(), keep="\t\n"))

    def figure(self, block: Figure, keep_with_next: bool) -> None:
        sizes = (re.search(rf' {side}="([\d.]+)"', block.svg) for side in ("width", "height"))
        width, height = (float(size[1]) if size else 1.0 for size in sizes)
        scale = min(_PER_PIXEL, _WIDTH / width, _TALLEST / height)
        paragraph = self.file.add_paragraph()
        paragraph.paragraph_format.space_before = _points(6)
        paragraph.paragraph_format.keep_with_next = keep_with_next
        image = io.BytesIO(vl_convert.svg_to_png(block.svg, scale=3))
        paragraph.add_run().add_picture(image, width=_points(scale * width))
        paragraph._p.xpath(".//wp:docPr")[0].set("descr", legible(block.description))

    def table(self, block: Table, keep_with_next: bool) -> None:
        from docx.enum.text import WD_ALIGN_PARAGRAPH

        table, style = self.file.add_table(0, len(block.header)), self.file.styles["Table text"]
        table.autofit = False
        padding = (_element(side, w=20 * _PADDING, type="dxa") for side in ("left", "right"))
        table._tbl.tblPr.xpath("w:tblLayout")[0].addnext(_element("tblCellMar", *padding))
        for column, width in zip(table.columns, _widths(block), strict=True):
            column.width = _points(width)
        for number, texts in enumerate([block.header, *block.rows]):
            row, is_last = table.add_row(), number == len(block.rows)
            marks = ["cantSplit", "tblHeader"] if number == 0 else ["cantSplit"]
            row._tr.get_or_add_trPr().extend(map(_element, marks))
            sides = ["top"] * (number == 0) + ["bottom"] * (number == 0 or is_last)
            for place, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
                rules = (_element(side, val="single", sz=6) for side in sides)
                properties = [_element("tcBorders", *rules), _element("vAlign", val="bottom")]
                cell._tc.get_or_add_tcPr().extend(properties)
                paragraph = cell.paragraphs[0]
                paragraph._p.style = style.style_id
                paragraph.add_run(legible(text)).bold = number == 0 or None
                if place >= block.labels:
                    paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
                if len(block.rows) < 30 and (keep_with_next or not is_last):
                    paragraph.paragraph_format.keep_with_next = True


def _widths(table: Table) -> list[float]:
    """Widths that fill the page. If it is too narrow, labels wrap first, and no word is broken."""
    least, enough = np.zeros((2, len(table.header)))
    for place, heading in enumerate(table.header):
        cells = [row[place] for row in table.rows]
        words = [word for cell in cells for word in cell.split()]
        # The room for bold headings also keeps a number whole where a wider font replaces Arial.
        word = _BOLD * max(map(_length, [*heading.split(), *words]), default=0)
        least[place] = 2 * _PADDING + min(word, _WIDTH / 4)
        whole = 2 * _PADDING + min(max(map(_length, cells), default=0), _WIDTH / 3)
        enough[place] = max(least[place], whole)
    numbers_whole = np.where(np.arange(len(least)) < table.labels, least, enough)
    for narrow, wide in ((least, numbers_whole), (numbers_whole, enough)):
        if narrow.sum() < _WIDTH < wide.sum():
            share = (_WIDTH - narrow.sum()) / (wide.sum() - narrow.sum())
            return list(narrow + share * (wide - narrow))
    chosen = enough if enough.sum() <= _WIDTH else least
    return list(chosen * _WIDTH / chosen.sum())


def _length(text: str) -> float:
    """About the width of text in a table: in Arial, most characters take 0.56 of the size."""
    shares = (
        0.3 if c in " .,()ijlftr" else 0.8 if c.isupper() or c in "mw%" else 0.56 for c in text
    )
    return 1 + _STYLES["Table text"][0] * sum(shares)
