package main

import (
	"cmp"
	"time"

	"github.com/spf13/cobra"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/analyze"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/render"
)

func analyzeCommand() *cobra.Command {
	config := analyze.Config{Measure: dataplane.DefaultOptions()}
	command := &cobra.Command{
		Use:   "analyze FILE...",
		Short: "Measure capture files, taken as taps of one network",
		Args:  cobra.MinimumNArgs(1),
	}
	flags := command.Flags()
	flags.SortFlags = false
	flags.BoolVar(&config.Exact, "exact", false, "keep a full table, and count every IP frame of every file")
	format, parameters := formatFlag(flags), parameterFlags(flags)
	measureFlags(flags, &config.Measure)

	command.RunE = func(command *cobra.Command, files []string) error {
		request, err := query.ParseRequest(parameters(), time.Now())
		if err := cmp.Or(err, config.Measure.Check()); err != nil {
			return err
		}
		config.Files, config.Scope = files, request.Scope
		view, err := analyze.Run(command.Context(), config, logger())
		if view != nil {
			if summary := view.Summary(request.Top); err == nil || summary.Frames > 0 {
				err = cmp.Or(err, render.Write(command.OutOrStdout(), *format, summary))
			}
		}
		return failed(err)
	}
	return command
}
