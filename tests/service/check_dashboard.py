"""Checks a dashboard against the Grafana Foundation SDK's models, which come from Grafana's schemas.

The SDK drops the keys that it does not know and checks no types. So the dashboard has to survive
being decoded and encoded again, and each decoded field has to fit its annotation.
"""

import enum
import json
import sys
import types
import typing
from collections.abc import Iterator
from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.cog.runtime import panelcfg_config
from grafana_foundation_sdk.models.dashboard import Dashboard, Panel


def lost_keys(written: object, kept: object, path: str) -> Iterator[str]:
    if isinstance(written, dict) and isinstance(kept, dict):
        for key, value in written.items():
            yield from lost_keys(value, kept.get(key), f"{path}.{key}")
    elif isinstance(written, list) and isinstance(kept, list):
        for index, (item, kept_item) in enumerate(zip(written, kept, strict=True)):
            yield from lost_keys(item, kept_item, f"{path}[{index}]")
    elif written != kept:
        yield f"{path} is not in the schema"


def fits(value: object, hint: typing.Any) -> bool:
    origin, choices = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return any(fits(value, choice) for choice in choices)
    if origin is typing.Literal:
        return value in choices
    if origin is list:
        return isinstance(value, list) and all(fits(item, choices[0]) for item in value)
    if isinstance(hint, enum.EnumMeta):
        return value in hint.__members__.values()
    return isinstance(value, (int, float) if hint is float else origin or hint)


def wrong_types(model: object, path: str) -> Iterator[str]:
    if isinstance(model, list):
        for index, item in enumerate(model):
            yield from wrong_types(item, f"{path}[{index}]")
    elif hasattr(model, "to_json"):
        if isinstance(model, Panel) and panelcfg_config(model.type_val) is None:
            yield f"{path} is of the unknown type {model.type_val!r}"
        for name, hint in typing.get_type_hints(type(model)).items():
            value = getattr(model, name)
            if not fits(value, hint):
                yield f"{path}.{name} cannot be {value!r}"
            yield from wrong_types(value, f"{path}.{name}")


def main() -> None:
    register_default_plugins()
    written = json.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))
    dashboard = Dashboard.from_json(written)
    kept = json.loads(JSONEncoder().encode(dashboard))
    problems = [*lost_keys(written, kept, ""), *wrong_types(dashboard, "")]
    sys.exit("\n".join(problems) or None)


if __name__ == "__main__":
    main()
