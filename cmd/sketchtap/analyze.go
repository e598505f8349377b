package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/event"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/query/analyze"
	"github.com/sketchtap/sketchtap/internal/query/directory"
	"github.com/sketchtap/sketchtap/internal/query/filter"
	"github.com/sketchtap/sketchtap/internal/query/web"
	"github.com/sketchtap/sketchtap/internal/service/outfile"
)

func analyzeCommand() *cobra.Command {
	config := analyze.Config{Measure: dataplane.DefaultOptions()}
	command := &cobra.Command{
		Use:   "analyze FILE|FOLDER...",
		Short: "Measure capture files, taken as taps of one network",
		Example: `  sketchtap analyze day.pcap.zst --html day.html
  sketchtap analyze edge.pcap core.pcap --query top --group dst --by bytes
  sketchtap analyze day.pcap --query series --group src --by bytes --filter 'udp port 53'
  sketchtap analyze day.pcap --query events --protect 192.0.2.0/24 --max-pps 20k
  tcpdump -i eth0 -w - | sketchtap analyze -`,
		Args: cobra.MinimumNArgs(1),
	}
	flags := command.Flags()
	flags.SortFlags = false
	name := flags.String("query", "summary", "any of the `queries` of sketchtap query, with its flags")
	page := flags.String("html", "", "also write the web page's views to this `file`")
	flags.BoolVar(&config.Exact, "exact", false, "keep a full table, and count every IP frame of every file")
	var guard outfile.Guard
	forceFlag(flags, &guard)
	formatName := queryFormatFlag(flags)
	var about directory.Files
	directoryFlags(flags, &about.Names, &about.AS, &about.Country)
	measureFlags(flags, &config.Measure)
	var detection detect.Config
	detectionFlags(flags, &detection)
	rulesFile := flags.String("config", "", "take the rules from an agent's or a collector's `file`")
	parameters := parameterFlags(flags, func(string) bool { return true }, query.Kind{}.Help)

	command.RunE = func(command *cobra.Command, files []string) error {
		kind, known := query.Lookup(*name)
		if !known {
			return fmt.Errorf("there is no query %q; sketchtap query --help lists them", *name)
		}
		format, err := formatName.of(kind)
		if err != nil {
			return err
		}
		if *rulesFile != "" {
			if err := loadRules(flags, *rulesFile); err != nil {
				return failed(err)
			}
		}
		if err := refuseFilterAsFile(files); err != nil {
			return err
		}
		request, err := kind.ParseOn(parameters(), time.Now(), func() time.Time { return analyze.FirstTime(files[0]) })
		if err := cmp.Or(err, config.Measure.Check()); err != nil {
			return err
		}
		warnOfUTC(command, request)
		if config.Files, guard.Inputs = files, append(slices.Clip(files), about.Names, about.AS, about.Country, *rulesFile); *page != "" {
			if err := guard.Check(outfile.HTML, *page); err != nil {
				return failed(fmt.Errorf("--html: %w", err))
			}
		}
		addresses, err := about.Load()
		if err != nil {
			return failed(err)
		}
		addresses.Protected = detection.Protected()
		addresses.Own = config.Measure.Accounts().Prefixes()
		switch config.Rules, err = detection.Compile(addresses); {
		case err != nil:
			return err
		case config.Rules == nil && kind.Name == "events":
			return errors.New("the query events needs rules: --protect with a threshold, --rule or --config")
		case config.Rules != nil && config.Exact:
			return errors.New("rules are tried on samples, as agents and collectors do, so they cannot go with --exact")
		}
		config.Book = event.NewBook(func(detect.Event) {})
		request.Filter.Directory = addresses
		config.Prepare(kind, request, *page != "")
		backend, readErr := analyze.Run(command.Context(), config, logger())
		if backend == nil {
			return failed(readErr)
		}
		ctx, backends := context.WithoutCancel(command.Context()), query.Backends{Agents: backend, Directory: addresses, Accounts: config.Measure.Accounts()}
		backends.Rules = config.Rules
		backends.Exempt, _ = detection.Exempt() // Compile has read it
		backends.Events = func(_ context.Context, from, to int64) ([]detect.Event, error) {
			return config.Book.Events(from, to), nil
		}
		err = printLocal(ctx, command, backends, kind, request, format)
		if err == nil && *page != "" {
			var html []byte
			if html, err = web.Snapshot(ctx, backends, request, files); err == nil {
				err = os.WriteFile(*page, html, 0o644)
			}
		}
		return failed(cmp.Or(readErr, err))
	}
	return command
}

// refuseFilterAsFile is for those who give a filter behind the files, as they would to tcpdump.
func refuseFilterAsFile(arguments []string) error {
	first := slices.IndexFunc(arguments, func(path string) bool {
		_, err := os.Stat(path)
		return path != "-" && err != nil
	})
	if first < 0 {
		return nil
	}
	return suggestFilter(arguments[first:], "is not a file")
}

// suggestFilter returns nil unless the words read as a filter.
func suggestFilter(words []string, problem string) error {
	if text := strings.Join(words, " "); filter.Resembles(text) {
		return fmt.Errorf("%q %s; to filter, write --filter '%s'", text, problem, text)
	}
	return nil
}
