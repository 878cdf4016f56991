"""A Griffe extension, which adapts the package's docstrings for mkdocstrings."""

import re
from importlib import import_module

import griffe

BUILT_BY_THE_PACKAGE = {"Comparison", "Frontier", "ILP", "Policy"}
SHARED_ENTRY = re.compile(r"(?m)^    (\w+(?:, \w+)+): (.*(?:\n {8}.*)*)")


class Adapt(griffe.Extension):
    def on_instance(self, *, obj, **_):
        """Griffe knows only the heading `Examples:`, and only one name for each entry."""
        if obj.docstring:
            text = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
            obj.docstring.value = SHARED_ENTRY.sub(_one_entry_for_each_name, text)

    def on_function_instance(self, *, func, **_):
        for parameter in func.parameters:
            parameter.default = _value_of_constant(parameter.default, func.module)

    def on_attribute_instance(self, *, attr, **_):
        if attr.parent.is_class:
            attr.value = _value_of_constant(attr.value, attr.module)

    def on_class_instance(self, *, cls, **_):
        """`@constraint` makes a dataclass, which Griffe cannot see without running it."""
        for decorator in cls.decorators:
            if str(decorator.value) == "constraint":
                decorator.value = griffe.ExprName("dataclasses.dataclass")

    def on_class(self, *, cls, **_):
        """Hide a constructor that is not for users."""
        if init := cls.members.get("__init__"):
            has_private = any(parameter.name.startswith("_") for parameter in init.parameters)
            if has_private or cls.name in BUILT_BY_THE_PACKAGE:
                del cls.members["__init__"]


def _value_of_constant(default, module):
    """Show a default as its value, since a reader cannot look up an internal constant."""
    if isinstance(default, griffe.ExprName) and default.name.isupper():
        value = getattr(import_module(module.path), default.name, None)
        if isinstance(value, int | float | str):
            return repr(value)
    return default


def _one_entry_for_each_name(entry):
    return "\n".join(f"    {name}: {entry[2]}" for name in entry[1].split(", "))
