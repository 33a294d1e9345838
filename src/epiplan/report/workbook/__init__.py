"""A result as an Excel workbook, in which numbers, dates and text are each cells of their own type."""

from epiplan.report.wording.terms import Content
from epiplan.report.workbook.contents import sheets
from epiplan.report.workbook.writing import xlsx


def workbook_bytes(result: Content) -> bytes:
    return xlsx(sheets(result))
