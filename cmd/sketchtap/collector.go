package main

import (
	"github.com/spf13/cobra"

	"github.com/sketchtap/sketchtap/collector"
)

func collectorCommand() *cobra.Command {
	config := collector.DefaultConfig()
	command := &cobra.Command{
		Use:   "collector",
		Short: "Store agents' Reports and answer queries",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			log := logger()
			c, err := collector.Start(command.Context(), config, log)
			if err != nil {
				return failed(err)
			}
			defer c.Close()
			log.Info("collecting", "agents", c.BusAddress(), "http", c.URL())
			<-command.Context().Done()
			return nil
		},
	}
	flags := command.Flags()
	flags.SortFlags = false
	flags.StringVar(&config.Data, "data", config.Data, "the store's `directory`")
	flags.StringVar(&config.Listen, "listen", config.Listen, "`address` that agents connect to")
	flags.StringVar(&config.HTTP, "http", config.HTTP, "`address` that queries go to")
	return command
}
