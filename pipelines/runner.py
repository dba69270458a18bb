"""Beam's own options: checked by name, and with the runner always named."""

import argparse
from collections.abc import Collection, Mapping
from typing import Any

import orjson
from apache_beam.options.pipeline_options import PipelineOptions, _BeamArgumentParser

from neardistinct.pipelines import values
from neardistinct.pipelines.config import OPTIONS, Config, flag
from neardistinct.pipelines.errors import UserError, shorten, suggestion

IN_PROCESS_RUNNER = "FnApiRunner"


def pipeline_options(
    config: Config, defaults: Mapping[str, Any] | None = None, also_known: Collection[str] = ()
) -> PipelineOptions:
    """The config's Beam options over `defaults`.

    Args:
        also_known: Options that only a job server knows, such as Flink's.
    """
    defaults = {"runner": IN_PROCESS_RUNNER, **(defaults or {})}
    settings = {**defaults, **config.beam}
    # DirectRunner would download Prism.
    if str(settings["runner"]).lower() in ("directrunner", "direct"):
        settings["runner"] = defaults["runner"]
    if str(settings.get("direct_num_workers", 1)) != "1":
        settings.setdefault("direct_running_mode", "multi_processing")

    parser = _beam_parser()
    actions = {name: action for action in parser._actions for name in action.option_strings}
    flags = []
    for name, setting in settings.items():
        action = actions.get(f"--{name}")
        if action is None and name not in also_known and name not in defaults:
            known = [*map(flag, OPTIONS), *actions, *(f"--{other}" for other in also_known)]
            raise UserError(f"Neither we nor Beam know --{name}.{suggestion(f'--{name}', known)}")
        flags += _flags(name, setting, is_switch=action is not None and action.nargs == 0)
    try:
        parser.parse_known_args(flags)
    except (argparse.ArgumentError, ValueError) as error:
        raise UserError(f"Beam refuses {error}") from None
    return PipelineOptions(flags)


def _beam_parser() -> argparse.ArgumentParser:
    parser = _BeamArgumentParser(
        add_help=False, allow_abbrev=False, exit_on_error=False, conflict_handler="resolve"
    )
    for options in PipelineOptions.__subclasses__():
        options._add_argparse_args(parser)
    return parser


def _flags(name: str, setting: Any, is_switch: bool) -> list[str]:
    if is_switch:
        try:
            return [f"--{name}"] if values.yes_or_no(str(setting)) else []
        except ValueError as error:
            raise UserError(f"--{name} {shorten(setting)}: {error}") from None
    if isinstance(setting, Mapping | bool):
        setting = orjson.dumps(setting).decode()
    return [f"--{name}={value}" for value in (setting if isinstance(setting, list | tuple) else [setting])]
