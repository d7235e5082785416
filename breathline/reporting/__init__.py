"""The report on an archive: one printable HTML file, and its marker table as CSV."""

from breathline.reporting.document import write_report

__all__ = ["write_report"]
