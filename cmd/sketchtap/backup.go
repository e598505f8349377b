package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/sketchtap/sketchtap/collector"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/service/access"
	"github.com/sketchtap/sketchtap/internal/service/outfile"
	"github.com/sketchtap/sketchtap/internal/store/backup"
)

// storePlace is a data directory or a cluster.
type storePlace struct {
	data    string
	cluster bus.Endpoint
}

func (p *storePlace) addFlags(flags *pflag.FlagSet, dataUsage string) {
	p.cluster.Role = access.Collector
	flags.SortFlags = false
	flags.StringVar(&p.data, "data", "", dataUsage)
	flags.StringVar(&p.cluster.Cluster, "nats", "", "the JetStream cluster at these `URLs`, in place of --data")
	tokenFlag(flags, &p.cluster.TokenFile, access.Collector, "for that cluster")
	flags.StringVar(&p.cluster.TLS.CA, "nats-ca", "", "reach it over TLS, and trust the authority in this PEM `file`")
	flags.StringVar(&p.cluster.TLS.Cert, "tls-cert", "", "certificate `file`, for mutual TLS with it")
	flags.StringVar(&p.cluster.TLS.Key, "tls-key", "", "its key `file`")
}

func (p *storePlace) check() error {
	if p.cluster.IsSet() == (p.data != "") {
		return errors.New("name the store with either --data or --nats")
	}
	return nil
}

func (p *storePlace) connect(ctx context.Context) (*nats.Conn, error) {
	if p.data != "" {
		return backup.DialSocket(ctx, p.data)
	}
	return p.cluster.Connect("sketchtap backup", nats.NoReconnect()) // chunks would be lost in between
}

func backupCommand() *cobra.Command {
	var place storePlace
	var guard outfile.Guard
	command := &cobra.Command{
		Use:     "backup FILE",
		Short:   "Copy a running collector's store into one file",
		Example: "  sketchtap backup --data /var/lib/sketchtap-collector monday.backup",
		Args:    cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, paths []string) error {
			err := place.check()
			if err != nil {
				return err
			}
			err = guard.Check(outfile.Starting("a backup", backup.Magic), paths[0])
			if err != nil {
				return failed(err)
			}
			conn, err := place.connect(command.Context())
			if err != nil {
				return failed(err)
			}
			defer conn.Close()
			summary, err := backup.TakeFile(command.Context(), conn, paths[0])
			if err != nil {
				return failed(err)
			}
			return printSummary(command, "saved", summary)
		},
	}
	place.addFlags(command.Flags(), "the `directory` that the collector runs on")
	forceFlag(command.Flags(), &guard)
	return command
}

func restoreCommand() *cobra.Command {
	var place storePlace
	var replicas int
	var onlyCheck bool
	command := &cobra.Command{
		Use:     "restore FILE",
		Short:   "Make a new store from a backup",
		Example: "  sketchtap restore --data /var/lib/sketchtap-collector monday.backup\n  sketchtap restore --check monday.backup",
		Args:    cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, paths []string) error {
			err := place.check()
			if err != nil && !onlyCheck {
				return err
			}
			file, err := os.Open(paths[0])
			if err != nil {
				return failed(err)
			}
			defer file.Close()
			verb := "restored"
			var summary backup.Summary
			if onlyCheck {
				verb = "checked"
				summary, err = backup.Check(file)
			} else {
				summary, err = place.restore(command.Context(), file, replicas)
			}
			if err != nil {
				return failed(fmt.Errorf("%s: %w", paths[0], err))
			}
			return printSummary(command, verb, summary)
		},
	}
	flags := command.Flags()
	place.addFlags(flags, "the `directory` for the new store")
	flags.IntVar(&replicas, "replicas", collector.DefaultConfig().Replicas, "copies of the store on that cluster")
	flags.BoolVar(&onlyCheck, "check", false, "only check that the backup is whole")
	return command
}

func (p *storePlace) restore(ctx context.Context, in io.Reader, replicas int) (backup.Summary, error) {
	if p.data != "" {
		return backup.RestoreDirectory(ctx, p.data, in)
	}
	conn, err := p.connect(ctx)
	if err != nil {
		return backup.Summary{}, err
	}
	defer conn.Close()
	return backup.Restore(ctx, conn, in, replicas)
}

func printSummary(command *cobra.Command, verb string, s backup.Summary) error {
	_, err := fmt.Fprintf(command.OutOrStdout(), "%s %d streams of %.1f MB, complete up to %s\n", verb, s.Streams, float64(s.Bytes)/1e6, s.Time.Format(time.RFC3339))
	return failed(err)
}
