"""The `oocimpute` command. Commands import the library only when run, to keep `--help` quick."""

from typing import Any

import click

from oocimpute import __version__
from oocimpute._cli import data, demo, fitting, imputing, using
from oocimpute._cli.console import plain_reporting, tolerate_any_encoding


class _Commands(click.Group):
    def main(self, *args: Any, **kwargs: Any) -> Any:
        tolerate_any_encoding()
        # On Windows, click would turn a pattern of columns into file names. We expand globs.
        kwargs["windows_expand_args"] = False
        return super().main(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        with plain_reporting():
            return super().invoke(ctx)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in the order of use


@click.group(
    "oocimpute",
    cls=_Commands,
    commands=[
        demo.demo,
        data.ingest,
        fitting.fit,
        using.predict,
        using.evaluate,
        using.recommend,
        using.similar,
        imputing.impute,
        using.plot,
        data.info,
        data.verify,
        data.export,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="oocimpute")
def main() -> None:
    """Complete matrices larger than RAM with Soft-Impute.

    Results go to standard output; progress and warnings to standard error. The exit status is
    0, 1 for bad data or a failure, or 2 for a wrong call.
    """
