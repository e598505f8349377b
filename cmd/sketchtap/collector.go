package main

import (
	"github.com/spf13/cobra"

	"github.com/sketchtap/sketchtap/collector"
	"github.com/sketchtap/sketchtap/internal/service/access"
	"github.com/sketchtap/sketchtap/internal/service/crash"
)

func collectorCommand() (*cobra.Command, *collector.Config) {
	config := collector.DefaultConfig()
	var file configFlags
	command := &cobra.Command{
		Use:   "collector",
		Short: "Store agents' Reports and answer queries",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			reloads := hangups()
			crash.Abort()
			if proceed, err := file.settle(command, &config); !proceed {
				return err
			}
			log := logger()
			c, err := collector.Start(command.Context(), config, log)
			if err != nil {
				return failed(err)
			}
			defer c.Close()
			log.Info("collecting", "agents", c.BusAddress(), "http", c.URL(), "sflow", c.SFlowAddress(), "netflow", c.NetFlowAddress())
			settings := rereader(command, config, collectorCommand, log)
			go func() {
				for range reloads {
					_ = c.Reload(settings) // it logs the error
				}
			}()
			<-command.Context().Done()
			return nil
		},
	}
	flags := command.Flags()
	flags.SortFlags = false
	flags.StringVar(&config.Data, "data", config.Data, "the store's `directory`")
	flags.StringVar(&config.Listen, "listen", config.Listen, "`address` that agents connect to")
	flags.StringVar(&config.HTTP, "http", config.HTTP, "`address` of the web page, the API and /metrics")
	flags.StringVar(&config.SFlowListen, "sflow-listen", "", "take plain sFlow from switches on this UDP `address`")
	flags.BoolVar(&config.Decap, "decap", false, "take the innermost IP header of tunnels in its samples")
	flags.StringVar(&config.NetFlowListen, "netflow-listen", "", "take NetFlow 5 and 9 and IPFIX from routers on this UDP `address`")
	flags.Var(commaList{&config.NetFlowRates}, "netflow-rate", "the sampling `rate` of exporters that announce none, or ADDRESS=RATE to overrule one; may be repeated")
	directoryFlags(flags, &config.NamesFile, &config.ASNDatabase, &config.CountryDatabase)
	flags.Var(accountList{&config.Accounts}, "account", "keep the usage of this `prefix`'s hosts from sFlow and NetFlow, and tell directions by it; may be repeated")
	flags.StringArrayVar(&config.Watches, "watch", nil, "give Prometheus the rates of a filter, as `NAME=FILTER`; may be repeated")
	detectionFlags(flags, &config.Detection)
	actionFlags(flags, &config.OnEvent, &config.Webhook)
	webhookFlags(flags, &config.WebhookFormat, &config.WebhookHeaders)
	updatesFlag(flags, &config.EventUpdates)
	flags.BoolVar(&config.EventCapture, "event-capture", false, "keep a sample of the headers of each attack that is found in sFlow; they hold payload")
	flags.StringVar(&config.NATS, "nats", "", "keep the store on the JetStream cluster at these `URLs`, in place of --data and --listen")
	flags.IntVar(&config.Replicas, "replicas", config.Replicas, "copies of the store on that cluster")
	tokenFlag(flags, &config.NATSTokenFile, access.Collector, "for that cluster")
	flags.StringVar(&config.NATSCA, "nats-ca", "", "reach it over TLS, and trust the authority in this PEM `file`")
	flags.Var(daysValue{&config.Retain}, "retain", "how long to keep anything, from its arrival")
	flags.Var(daysValue{&config.RetainEpochs}, "retain-epochs", "how long to keep single epochs beside their rollups")
	flags.Var(daysValue{&config.RetainUsage}, "retain-usage", "how long to keep the five-minute steps of usage, whatever the other limits")
	flags.Var(sizeValue{&config.RetainBytes}, "retain-size", "the most that the store may hold")
	flags.BoolVar(&config.Force, "force", false, "start even if new limits delete most of the store")
	flags.Var(sizeValue{&config.MinFree}, "min-free", "refuse Reports while --data's disk has less room than this")
	flags.IntVar(&config.MaxAgents, "max-agents", config.MaxAgents, "refuse new agents beyond this many")
	tokenFlag(flags, &config.AgentTokenFile, access.Agent, "that lets agents publish")
	tokenFlag(flags, &config.HTTPTokenFile, access.Reader, "that every HTTP request needs")
	flags.BoolVar(&config.Insecure, "insecure", false, "listen beyond loopback even without a token")
	flags.StringArrayVar(&config.HTTPHosts, "http-host", nil, "a `name` that HTTP answers to when it has no token; may be repeated")
	flags.StringVar(&config.TLSCert, "tls-cert", "", "serve the bus and HTTP over TLS, with this PEM `file`")
	flags.StringVar(&config.TLSKey, "tls-key", "", "its key `file`")
	flags.StringVar(&config.TLSCA, "tls-ca", "", "require client certificates from the authority in this `file`")
	file.add(flags)
	return command, &config
}
