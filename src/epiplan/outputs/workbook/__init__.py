"""A result as an Excel workbook, in which numbers, dates and text are each cells of their own type."""

from epiplan.outputs.wording.terms import Content
from epiplan.outputs.workbook.contents import sheets
from epiplan.outputs.workbook.writing import xlsx


def workbook_bytes(result: Content) -> bytes:
    return xlsx(sheets(result))
