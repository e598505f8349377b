package main

import (
	"cmp"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/sketchtap/sketchtap/collector"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/query/client"
	"github.com/sketchtap/sketchtap/internal/service/access"
)

func queryCommand() *cobra.Command {
	var asked client.Client
	parent := &cobra.Command{
		Use:   "query",
		Short: "Ask a collector",
		Args:  cobra.NoArgs,
		RunE:  func(*cobra.Command, []string) error { return errors.New("name a query, such as summary") },
	}
	parent.PersistentFlags().StringVar(&asked.URL, "url", "http://"+collector.DefaultConfig().HTTP, "the collector")
	tokenFlag(parent.PersistentFlags(), &asked.TokenFile, access.Reader, "for the collector")
	clientTLSFlags(parent.PersistentFlags(), &asked.TLS)
	formatName := queryFormatFlag(parent.PersistentFlags())

	for _, kind := range query.Kinds {
		command := &cobra.Command{Use: kind.Name, Short: kind.Summary, Args: func(command *cobra.Command, words []string) error {
			return cmp.Or(suggestFilter(words, "is not a flag"), cobra.NoArgs(command, words))
		}}
		command.Flags().SortFlags = false
		parameters := parameterFlags(command.Flags(), kind.Takes, kind.Help)
		command.RunE = func(command *cobra.Command, _ []string) error {
			request, err := kind.Parse(parameters(), time.Now())
			if err != nil {
				return err
			}
			format, err := formatName.of(kind)
			if err != nil {
				return err
			}
			warnOfUTC(command, request)
			return failed(printServed(command, asked, kind, request, parameters(), format))
		}
		parent.AddCommand(command)
	}
	parent.AddCommand(captureCommand(&asked))
	return parent
}
