package main

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sketchtap/sketchtap/internal/lab/eval"
)

func evalCommand() *cobra.Command {
	var config eval.Config
	var target eval.Target
	command := &cobra.Command{
		Use:   "eval [EXPERIMENT...] --out DIR",
		Short: "Run the papers' experiments, or find the settings that a capture needs",
		Example: `  sketchtap eval --quick --out results
  sketchtap eval samplers aroma --input day.pcap --out results
  sketchtap eval --recommend day.pcap --error 0.05`,
	}
	var long strings.Builder
	for _, e := range eval.Experiments {
		fmt.Fprintf(&long, "\n  %-10s %s", e.Name, e.Summary)
		command.ValidArgs = append(command.ValidArgs, e.Name)
	}
	command.Long = command.Short + ". With none named, all run:\n" + long.String()
	flags := command.Flags()
	flags.SortFlags = false
	flags.StringVar(&config.Out, "out", "", "`directory` for the CSV files, SVG plots and report.html")
	flags.StringVar(&config.Input, "input", "", "a capture `file`, instead of generated traffic")
	flags.BoolVar(&config.Decap, "decap", false, "measure the innermost IP header of tunnels")
	flags.IntVar(&config.Packets, "packets", eval.FullPackets, "packets to generate, or the most to read")
	quick := flags.Bool("quick", false, fmt.Sprint("the same as --packets ", eval.QuickPackets))
	flags.Uint64Var(&config.Seed, "seed", 1, "the same seed gives the same results")
	recommend := flags.String("recommend", "", "print the cheapest agent flags that meet --error on this capture `file`")
	flags.Float64Var(&target.Error, "error", 0.05, "RMS relative error of large flows, the total, the flow count and the size distribution")
	flags.Float64Var(&target.Share, "share", 0.001, "share of all packets from which a flow is large")
	forceFlag(flags, &config.Guard)
	command.MarkFlagsMutuallyExclusive("quick", "packets")

	command.RunE = func(command *cobra.Command, experiments []string) error {
		if config.Experiments = strings.Fields(strings.ToLower(strings.Join(experiments, " "))); *quick {
			config.Packets = eval.QuickPackets
		}
		switch err := cmp.Or(config.Check(), target.Check()); {
		case err != nil:
			return err
		case *recommend != "" && (config.Out != "" || config.Input != "" || len(experiments) > 0):
			return errors.New("--recommend goes without --out, --input and experiments")
		case *recommend != "":
			config.Input = *recommend
			return failed(printRecommendation(command, config, target))
		case config.Out == "":
			return errors.New("--out or --recommend is needed")
		}
		if err := eval.Run(command.Context(), config, logger()); err != nil {
			return failed(err)
		}
		_, err := fmt.Fprintln(command.OutOrStdout(), filepath.Join(config.Out, "report.html"))
		return failed(err)
	}
	return command
}

// printRecommendation keeps standard output to the flags, for use in a script.
func printRecommendation(command *cobra.Command, config eval.Config, target eval.Target) error {
	r, err := eval.Recommend(command.Context(), config, target, logger())
	if err != nil {
		return err
	}
	command.PrintErrf("For the %d large flows and the total, over a time as long as the capture:\n", r.LargeFlows)
	for _, s := range append([]eval.Setting{r.Setting}, r.Others...) {
		command.PrintErrf("  %-10s at 1 in %-6d errs by %.1f%%\n", s.Sampler, s.Rate, 100*s.Error)
	}
	command.PrintErrf("With %d slots, the flow count and size distribution err by %.1f%% at most.\n", r.Slots, 100*r.SlotsError)
	if r.SlotsError > target.Error {
		return errors.New("no number of slots meets --error")
	}
	_, err = fmt.Fprintln(command.OutOrStdout(), r.Flags())
	return err
}
