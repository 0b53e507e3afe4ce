"""Machine code: cached kernels, compiled expressions and small dense factorisations."""

from kktcov.compiler.compiled import Compiled, call, call_address
from kktcov.compiler.jit import bare_kernel, inline, kernel, optional_subroutine, subroutine
from kktcov.compiler.scratch import on_stack
