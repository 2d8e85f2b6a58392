"""Helps mkdocstrings to read the source, for the API reference."""

import re

import griffe

# Users make these, and Equinox writes their `__init__` from their fields.
FROM_FIELDS = ("SwitchedSystem", "When")


class Reference(griffe.Extension):
    def on_instance(self, *, obj, **_):
        """Only under the plural heading is an example set as code."""
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)

    def on_class_members(self, *, cls, **_):
        if cls.name in FROM_FIELDS:
            kind = griffe.ParameterKind.positional_or_keyword
            names = ["self", *(name for name in cls.attributes if not name.startswith("_"))]
            parameters = griffe.Parameters(*(griffe.Parameter(name, kind=kind) for name in names))
            cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))
