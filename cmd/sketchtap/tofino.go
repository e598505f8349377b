package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"

	"github.com/spf13/cobra"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/p4/tofino"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

func tofinoCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "tofino",
		Short: "Set up a Tofino's tables, and import its register dumps",
		Args:  cobra.NoArgs,
		RunE:  func(*cobra.Command, []string) error { return errors.New("say tables or import") },
	}
	command.AddCommand(tofinoTablesCommand(), tofinoImportCommand())
	return command
}

func tofinoTablesCommand() *cobra.Command {
	o := tofino.Options{Profile: report.DefaultProfile()}
	o.Profile.Hash = packet.CRC
	var seedFile string
	command := &cobra.Command{
		Use:     "tables",
		Short:   "Print the table entries and warm register values, as JSON",
		Example: "  sketchtap tofino tables --seed 7 --rate 1000 > setup.json",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if o.SamplerSeed == 0 {
				o.SamplerSeed = rand.Uint64()
			}
			if err := readSeed(seedFile, &o.Profile.Seed); err != nil {
				return failed(err)
			}
			setup, err := tofino.NewSetup(o)
			if err != nil {
				return err
			}
			return failed(json.NewEncoder(command.OutOrStdout()).Encode(setup))
		},
	}
	flags := command.Flags()
	flags.Uint64Var(&o.Profile.Seed, "seed", o.Profile.Seed, "key of the hashes; the same on all agents")
	seedFileFlag(flags, &seedFile)
	flags.Var(keyValue{&o.Profile.Key}, "key", "what tells flows apart")
	flags.IntVar(&o.Profile.Slots, "slots", tofino.DefaultSlots, "slots in each AROMA sample, a power of two")
	flags.DurationVar(&o.Profile.Epoch, "epoch", o.Profile.Epoch, "time that one dump covers")
	flags.IntVar(&o.Rate, "rate", 1000, "sample one frame in this many")
	flags.Uint64Var(&o.SamplerSeed, "sampler-seed", 0, "make the vectors and warm words repeatable (random if 0)")
	flags.IntVar(&o.SamplePort, "cpu-port", 64, "the switch's port for samples")
	flags.IntVar(&o.HeaderBytes, "header-bytes", 128, "bytes of the frame that a sample carries")
	flags.IntVar(&o.Session, "mirror-session", 200, "the first of four mirror sessions that nothing else uses")
	return command
}

func tofinoImportCommand() *cobra.Command {
	var collector bus.Endpoint
	var name string
	command := &cobra.Command{
		Use:     "import FILE...",
		Short:   "Send register dumps, of one epoch each, to the collector as Reports",
		Example: "  sketchtap tofino import --name spine1 --collector 127.0.0.1:4747 dumps/*.json",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(command *cobra.Command, paths []string) error {
			switch {
			case !collector.IsSet():
				return errors.New("--collector or --nats is required")
			case name == "" || len(name) > report.MaxNameLength:
				return fmt.Errorf("--name must give the switch a name of 1 to %d bytes", report.MaxNameLength)
			}
			for _, path := range paths {
				if err := importDump(command.Context(), path, name, collector); err != nil {
					return failed(fmt.Errorf("%s: %w", path, err))
				}
			}
			return nil
		},
	}
	command.Flags().StringVar(&name, "name", "", "the switch's name in Reports; each switch needs its own")
	busFlags(command.Flags(), &collector)
	return command
}

func importDump(ctx context.Context, path, name string, collector bus.Endpoint) error {
	file, err := os.Open(path)
	if err != nil {
		return errors.Unwrap(err) // the caller names the file
	}
	defer file.Close()
	r, err := tofino.ReadDump(file, name)
	if err != nil {
		return err
	}
	parcel, err := bus.Pack(r)
	if err != nil {
		return err
	}
	parcel.Label.Replay = true // dumps come when they come, so the switch is never late
	client := bus.NewClient(collector, bus.Hello{Agent: name, Profile: r.Profile})
	defer client.Close()
	if err := client.Send(ctx, parcel); err != nil {
		return err
	}
	logger().Info("imported", "file", path, "epoch", r.Start, "frames", r.Totals().Frames)
	return nil
}
