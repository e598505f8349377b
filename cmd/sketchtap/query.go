package main

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/sketchtap/sketchtap/collector"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/render"
)

func queryCommand() *cobra.Command {
	var client query.Client
	parent := &cobra.Command{
		Use:   "query",
		Short: "Ask a collector",
		Args:  cobra.NoArgs,
		RunE:  func(*cobra.Command, []string) error { return errors.New("name a query, such as summary") },
	}
	parent.PersistentFlags().StringVar(&client.URL, "url", "http://"+collector.DefaultConfig().HTTP, "the collector")
	format := formatFlag(parent.PersistentFlags())

	command := &cobra.Command{Use: "summary", Short: "Totals, top flows and spreaders", Args: cobra.NoArgs}
	parameters := parameterFlags(command.Flags())
	command.RunE = func(command *cobra.Command, _ []string) error {
		if _, err := query.ParseRequest(parameters(), time.Now()); err != nil {
			return err
		}
		var answer query.Summary
		if err := client.Ask(command.Context(), "summary", parameters(), &answer); err != nil {
			return failed(err)
		}
		return failed(render.Write(command.OutOrStdout(), *format, answer))
	}
	parent.AddCommand(command)
	return parent
}
