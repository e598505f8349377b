package main

import (
	"context"
	"errors"
	"net/url"
	"os"
	"strconv"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/term"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/query/client"
	"github.com/sketchtap/sketchtap/internal/query/export"
	"github.com/sketchtap/sketchtap/internal/query/render"
)

// queryFormat is the --format of a query. Which ones it may be depends on the query.
type queryFormat string

func queryFormatFlag(flags *pflag.FlagSet) *queryFormat {
	format := queryFormat(render.AsTable)
	flags.Var(&format, "format", "how to print the result; records also come as parquet")
	return &format
}

func (*queryFormat) Type() string     { return "table|json|csv" }
func (f *queryFormat) String() string { return string(*f) }

func (f *queryFormat) Set(name string) error {
	*f = queryFormat(name)
	return nil
}

func (f *queryFormat) of(kind query.Kind) (render.Format, error) {
	format, err := kind.ParseFormat(string(*f))
	if format == render.AsParquet && term.IsTerminal(int(os.Stdout.Fd())) {
		return "", errors.New("a terminal cannot show Parquet; send it to a file, as with > records.parquet")
	}
	return format, err
}

// printServed prints a collector's answer.
func printServed(command *cobra.Command, asked client.Client, kind query.Kind, request query.Request, parameters url.Values, format render.Format) error {
	if kind.Streams() && format != render.AsTable {
		return printListing(command, format, asked.List(command.Context(), parameters))
	}
	if kind.Streams() {
		parameters.Set("top", strconv.Itoa(request.HeldRows()))
	}
	answer := kind.New()
	err := asked.Ask(command.Context(), kind.Name, parameters, answer)
	if err != nil {
		return err
	}
	return printAnswer(command, format, answer)
}

// printLocal prints the answer from backends of this process.
func printLocal(ctx context.Context, command *cobra.Command, backends query.Backends, kind query.Kind, request query.Request, format render.Format) error {
	if !kind.Streams() || format == render.AsTable {
		answer, err := kind.Run(ctx, backends, request)
		if err != nil {
			return err
		}
		return printAnswer(command, format, answer)
	}
	list, err := query.List(ctx, backends, request)
	if err != nil {
		return err
	}
	return printListing(command, format, list)
}

func printListing(command *cobra.Command, format render.Format, list query.Listing) error {
	listed, err := export.Write(command.OutOrStdout(), format, list)
	if err == nil {
		printNotes(command, format, listed.Notes)
	}
	return err
}

func printAnswer(command *cobra.Command, format render.Format, answer query.Answer) error {
	defer printNotes(command, format, answer.Remarks())
	return render.Write(command.OutOrStdout(), format, answer)
}

// printNotes puts them on standard error, unless the JSON has them.
func printNotes(command *cobra.Command, format render.Format, notes []string) {
	if format == render.AsJSON {
		return
	}
	for _, note := range notes {
		command.PrintErrln("note:", render.Printable(note))
	}
}
