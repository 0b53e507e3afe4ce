"""How large a study may be. docs/reference/study-file.md states each of these."""

STUDY_BYTES = 1_000_000
STUDY_ENTRIES = 50_000  # keys and values, an alias counting as all that it stands for
LISTED_ENTRIES = 500_000  # the same, under `data` and `tables`, which are counted apart
STUDY_DEPTH = 20

EXPRESSION_SIZE = 10_000  # names, numbers and operations, with definitions written out
MODEL_SIZE = 500_000  # the same, summed over the study
EXPRESSION_DEPTH = 300  # operations within operations, with definitions written out
BRACKET_DEPTH = 100
CONSTANT_POWER = 1_000
TABLE_POINTS = 10_000
FACTORS = 50  # in one product, whose second derivatives grow as the cube of this
DERIVATIVE_SIZE = 1_000_000  # the terms and factors of one interval's derivatives

DATA_BYTES = 250_000_000  # a workbook is measured unpacked
DATA_VALUE = 1e150  # squares, and sums of them, stay finite
ROWS = 1_000_000
DOSES = 1_000_000  # in the whole study, with ADDL written out
TOO_MANY_DOSES = f"with ADDL written out, the study's doses are over the limit of {DOSES:,}"
ROWS_ABOVE_HEADER = 1_000
LINE_LENGTH = 100_000
MESH_NODES = 2_000_000
