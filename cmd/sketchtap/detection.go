package main

import (
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/pflag"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/act"
	"github.com/sketchtap/sketchtap/internal/service/configfile"
	"github.com/sketchtap/sketchtap/internal/service/spelling"
)

func detectionFlags(flags *pflag.FlagSet, c *detect.Config) {
	flags.StringArrayVar(&c.Protect, "protect", nil, "look for attacks on each host of this `prefix`; may be repeated")
	flags.Var(perSecondValue{&c.MaxPPS, "pps"}, "max-pps", "the packets a second that such a host may receive")
	flags.Var(perSecondValue{&c.MaxBPS, "bps"}, "max-bps", "the bits a second that it may receive")
	flags.Var(perSecondValue{&c.MaxPeers, "peers"}, "max-peers", "how many of them one source may reach in an epoch; for a collector")
	flags.Var(ruleList{&c.Rules}, "rule", "a fuller `rule`, such as '{protect: 192.0.2.0/24, per: prefix, max-pps: 1M}'; may be repeated")
	flags.StringArrayVar(&c.Ignore, "ignore", nil, "exempt this address or `prefix` from every rule; may be repeated")
	flags.DurationVar(&c.Hold, "event-hold", detect.DefaultHold, "how long traffic must stay low for an attack to end")
}

func actionFlags(flags *pflag.FlagSet, program, webhook *string) {
	flags.StringVar(program, "on-event", "", "run this `program` when an attack starts or ends, with JSON on its standard input")
	flags.StringVar(webhook, "webhook", "", "post that JSON to this `URL`")
	configfile.MarkSecret(flags, "webhook")
}

func webhookFlags(flags *pflag.FlagSet, format *string, headers *[]string) {
	flags.StringVar(format, "webhook-format", act.AsJSON, "what to post: `json`, slack or alertmanager")
	flags.StringArrayVar(headers, "webhook-header", nil, "send this `'NAME: VALUE'` with it; may be repeated")
	configfile.MarkSecret(flags, "webhook-header")
}

func updatesFlag(flags *pflag.FlagSet, updates *bool) {
	flags.BoolVar(updates, "event-updates", false, `also call them, with the state "update", when an attack's filter changes`)
}

// retirements are the signals that have an agent end its events and stop.
func retirements() <-chan os.Signal {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGUSR1)
	return signals
}

type perSecondValue struct {
	rate *int64
	unit string
}

func (perSecondValue) Type() string     { return "number" }
func (v perSecondValue) String() string { return strconv.FormatInt(*v.rate, 10) }

func (v perSecondValue) Set(text string) (err error) {
	if *v.rate, err = spelling.PerSecond(text, v.unit); err != nil {
		return fmt.Errorf("it is not %w", err)
	}
	return nil
}

type ruleList struct {
	rules *[]string
}

func (ruleList) Type() string         { return configfile.MappingList }
func (l ruleList) String() string     { return strings.Join(*l.rules, " ") }
func (l ruleList) GetSlice() []string { return *l.rules }

func (l ruleList) Set(text string) error {
	*l.rules = append(*l.rules, text)
	return nil
}

// loadRules takes only the keys of detection from an agent's or a collector's file.
func loadRules(flags *pflag.FlagSet, path string) error {
	return configfile.LoadOnly(flags, path, "protect", "max-pps", "max-bps", "max-peers", "rule", "ignore", "event-hold", "names", "asn-db", "country-db")
}
