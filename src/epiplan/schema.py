"""The kinds of value that a scenario's keys take, as fragments of JSON Schema."""

from collections.abc import Iterable, Mapping

Schema = Mapping[str, object]
# A table's keys, with the kind of each. A reader refuses all others with `entry.only(*keys)`.
Keys = Mapping[str, Schema]


def key(kind: Schema, description: str) -> Schema:
    """`kind`, with the text that editors show."""
    return {**kind, "description": description}


def either(*kinds: Schema) -> Schema:
    return {"anyOf": list(kinds)}


def one_of(*values: str) -> Schema:
    return {"enum": list(values)}


def list_of(kind: Schema) -> Schema:
    return {"type": "array", "items": kind}


def pair_of(kind: Schema) -> Schema:
    return {**list_of(kind), "minItems": 2, "maxItems": 2}


def table(keys: Keys, required: Iterable[str] = ()) -> Schema:
    """A table with these keys and no others."""
    needed = {"required": list(required)} if required else {}
    return {"type": "object", "properties": dict(keys), "additionalProperties": False, **needed}


def named(kind: Schema) -> Schema:
    """A table whose keys are the user's own names."""
    return {"type": "object", "additionalProperties": kind}


ANYTHING: Schema = {}
TEXT: Schema = {"type": "string"}
FLAG: Schema = {"type": "boolean"}
TEXT_OR_POSITION: Schema = {"type": ["string", "integer"]}
NUMBER: Schema = {"$ref": "#/$defs/number"}
MOMENT: Schema = {"$ref": "#/$defs/moment"}
VALUES: Schema = {"$ref": "#/$defs/values"}
STEPS: Schema = {"$ref": "#/$defs/steps"}
CHOICE: Schema = {"$ref": "#/$defs/choice"}
