"""The names, arguments and flags of the installed jaxspc. Run it to freeze a release's."""

import argparse
import importlib
import inspect
import json

import jaxspc as spc
from jaxspc import cli

DOCUMENTED = ("jaxspc.storage.load_process", "jaxspc.cli.main")


def arguments(function):
    """Each argument's place (None where it is given by name alone) and default."""
    parameters = inspect.signature(function).parameters.values()
    return {
        p.name: [
            place if p.kind is p.POSITIONAL_OR_KEYWORD else None,
            "required" if p.default is p.empty else repr(p.default),
        ]
        for place, p in enumerate(parameters)
    }


def flags(command):
    parser = argparse.ArgumentParser()
    importlib.import_module(f"jaxspc.cli.{command.replace('-', '_')}").add_arguments(parser)
    return sorted(parser._option_string_actions)


def interface():
    names = {name: getattr(spc, name) for name in spc.__all__}
    for path in DOCUMENTED:
        module, _, name = path.rpartition(".")
        names[path] = getattr(importlib.import_module(module), name)
    return {
        "names": {name: arguments(thing) for name, thing in names.items()},
        "flags": {command: flags(command) for command in cli.COMMANDS},
    }


if __name__ == "__main__":
    parts = interface()
    rows = {
        k: [f"  {json.dumps(n)}: {json.dumps(x)}" for n, x in v.items()] for k, v in parts.items()
    }
    print(
        "{" + ",".join(f'\n "{k}": {{\n' + ",\n".join(v) + "\n }" for k, v in rows.items()) + "\n}"
    )
