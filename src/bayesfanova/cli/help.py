"""A command's help, with its options under headings."""

from __future__ import annotations

import click

# Options that are not named here come first, under "The question".
HEADINGS = {
    "Output": "out overwrite x_label y_label",
    "Model": "model models family out_of exposure strata covariance wavelet boundary variant kernel compress "
    "truncation bins",
    "Reading the file": "layout x y curve channel design pattern mask sheet header skip encoding "
    "delimiter decimal",
    "Preparing the curves": "where drop_missing start end missing period events normalise grid log2 baseline percent",
    "Sampling": "seed draws tune chains thin until_ess checkpoint scheduler",
    "Other": "help",
}
_HEADING_OF = {name: heading for heading, names in HEADINGS.items() for name in names.split()}


class Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in ("The question", *HEADINGS)}
        for option in self.get_params(ctx):
            if (record := option.get_help_record(ctx)) is not None and isinstance(option, click.Option):
                sections[_HEADING_OF.get(str(option.name), "The question")].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records, col_max=24)

    def get_short_help_str(self, limit: int = 45) -> str:
        """The whole first sentence, which the list of commands then folds."""
        return super().get_short_help_str(200)


class Group(click.Group):
    command_class = Command
