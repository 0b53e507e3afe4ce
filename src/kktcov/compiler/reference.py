"""Named tuples passed between kernels by address.

Numba hands a tuple over as all its numbers, hundreds for one that holds a few dozen arrays. That
costs more than a small model's step does, and most of the time that it takes to compile.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

from kktcov.compiler.jit import intrinsic


class TupleReference(types.Type):
    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"Reference({record.instance_class.__name__})")

    @property
    def key(self) -> Any:
        return self.record

    def field(self, name: str) -> Any:
        kind = self.record[self.record.fields.index(name)]
        return TupleReference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@register_model(TupleReference)
class _Address(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: TupleReference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.record).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = TupleReference

    def generic_resolve(self, kind: TupleReference, name: str) -> Any:  # type: ignore[override]
        return kind.field(name) if name in kind.record.fields else None


@lower_getattr_generic(TupleReference)
def _load(context: Any, builder: Any, kind: TupleReference, address: Any, name: str) -> Any:
    field = cgutils.gep_inbounds(builder, address, 0, kind.record.fields.index(name))
    return field if isinstance(kind.field(name), TupleReference) else builder.load(field)


@intrinsic(lambda record: record, _Address, _Fields, _load)
def by_reference(typing: Any, record: Any) -> Any:
    """A tuple's address, whose fields can be read for as long as the calling bare kernel runs."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return TupleReference(record)(record), generate
