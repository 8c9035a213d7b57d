"""The public names and their signatures as plain data, and how two such descriptions differ."""

import inspect

import attrs

import hierarchy
import hierarchy.plot
import submodels

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
BY_KEYWORD = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def parameters(function):
    """[name, kind, default] for each parameter; the default is its repr, or None."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # not callable, or built in
        return None
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith(("hierarchy", "submodels"))]
    names = {name for base in ours for name in vars(base)}
    names |= {field.name for field in attrs.fields(kind)} if attrs.has(kind) else set()
    return sorted(name for name in names if not name.startswith("_") or name == "__call__")


def describe():
    """Each public name's parameters, or None if it is not called."""
    described = {}
    for module in (hierarchy, hierarchy.plot, submodels):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            described[path] = parameters(value)
            for member in members(value) if isinstance(value, type) else ():
                described[f"{path}.{member}"] = parameters(getattr(value, member, None))
    return described


def breaks(old, new):
    """How a call that the parameters `old` accepted could fail, or change, under `new`."""
    if old is None:
        return []
    if new is None:
        return ["it can no longer be called"]
    found = []
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if kind in VARIADIC:
            if kind not in [each for _, each, _ in new]:
                found.append(f"*{name} is gone")
            continue
        if name not in now:
            found.append(f"{name} is gone")
            continue
        new_place, new_kind, new_default = now[name]
        if kind in POSITIONAL and (new_kind not in POSITIONAL or new_place != place):
            found.append(f"{name} has moved")
        if kind in BY_KEYWORD and new_kind not in BY_KEYWORD:
            found.append(f"{name} is no keyword")
        if default is not None and new_default != default:
            found.append(f"{name} has another default")
    known = [name for name, _, _ in old]
    for name, kind, default in new:
        if name not in known and default is None and kind not in VARIADIC:
            found.append(f"{name} is new and required")
    return found


def flags(parser):
    """Return each subcommand's arguments, with all that decides how a command line is read."""
    (commands,) = (action for action in parser._actions if isinstance(action.choices, dict))
    return {
        command: {
            name: {
                "action": type(action).__name__,
                "destination": action.dest,
                "default": repr(action.default),
                "constant": repr(action.const),
                "required": action.required,
                "choices": action.choices and list(action.choices),
            }
            for action in subparser._actions
            if action is not commands
            for name in action.option_strings or [action.dest]
        }
        for command, subparser in {"": parser, **commands.choices}.items()
    }
