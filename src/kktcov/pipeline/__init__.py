"""What the rules and scripts of the workflow share. It must stay light to import."""

from kktcov.pipeline.jobs import atomic, job
from kktcov.pipeline.places import MODULE
