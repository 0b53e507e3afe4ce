"""The public functions, a module for each. They read a study, do the work, and return a result."""
