"""Large named tuples, which compiled code passes by reference. Importing this loads Numba.

Numba would pass each field of each array as an argument of its own, which makes hundreds. That is
slow both to compile and to run. Such a record can only have its fields read, by name.
"""

from functools import cache
from typing import Any

from numba.core import cgutils, types
from numba.core.types.containers import BaseTuple
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

_FEWEST_FIELDS = 5


class Record(types.Type):
    def __init__(self, fields: Any) -> None:
        self.fields = fields
        super().__init__(f"&{fields.name}")

    @property
    def key(self) -> Any:
        return self.fields

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        return self.fields.instance_class.__name__, ()


def tuple_type(cls: Any, fields: list[Any]) -> Any:
    """The type of the named tuple `cls`."""
    plain = BaseTuple.from_types(fields, cls)
    if len(fields) < _FEWEST_FIELDS:
        return plain
    _register(cls)
    return Record(plain)


@cache
def _register(cls: Any) -> None:
    def typeof(value: Any, context: Any) -> Any:
        return Record(BaseTuple.from_types([typeof_impl(own, context) for own in value], cls))

    typeof_impl.register(cls)(typeof)


@register_model(Record)
class _Pointer(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, record: Record) -> None:
        fields = manager.lookup(record.fields).get_value_type()
        super().__init__(manager, record, fields.as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = Record

    def generic_resolve(self, record: Record, name: str) -> Any:
        names = record.fields.fields
        return record.fields[names.index(name)] if name in names else None


def _field(context: Any, builder: Any, record: Record, pointer: Any, name: str) -> Any:
    value = builder.load(
        cgutils.gep_inbounds(builder, pointer, 0, record.fields.fields.index(name))
    )
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def _unboxed(record: Record, given: Any, c: Any) -> Any:
    """It lies in the frame of the kernel's wrapper."""
    native = c.unbox(record.fields, given)
    pointer = cgutils.alloca_once_value(c.builder, native.value)
    return NativeValue(pointer, native.is_error, native.cleanup)


lower_getattr_generic(Record)(_field)
unbox(Record)(_unboxed)
