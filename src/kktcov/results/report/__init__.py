"""What every command writes its results with: rounding, tables, files, figures and an HTML page.

Nothing here knows of studies or fits.
"""

from kktcov.results.report.files import write_csv, write_json
from kktcov.results.report.folder import refuse_bad_folder, staged
from kktcov.results.report.latex import latex_table, write_latex
from kktcov.results.report.page import Picture, Report, Section
from kktcov.results.report.rounding import MISSING, OPEN_ENDS, rounded, significant
from kktcov.results.report.tables import TextTable, printable
