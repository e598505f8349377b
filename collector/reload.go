package collector

import (
	"errors"
	"net/http"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/query/web"
	"github.com/sketchtap/sketchtap/internal/service/access"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// compiled is the files that tell of addresses, and all that is made from them. It is replaced
// whole and never changed, so a running query keeps the one that it began with.
type compiled struct {
	directory traffic.Directory
	watches   []watch
	rules     *detect.Rules // nil if there are none
	exempt    detect.Exempt
}

func (c Config) compile() (*compiled, error) {
	watches, directory, err := c.watches()
	if err != nil {
		return nil, err
	}
	rules, err := c.Detection.Compile(directory)
	if err != nil {
		return nil, err
	}
	exempt, err := c.Detection.Exempt()
	return &compiled{directory: directory, watches: watches, rules: rules, exempt: exempt}, err
}

// Reload does what SIGHUP does to the command. It calls settings, and takes NamesFile, ASNDatabase,
// CountryDatabase, Watches and Detection from the result. It reads those files, and the token and TLS
// files that the collector started with. If anything is wrong, nothing changes.
//
// The outcome is logged, and shows in the metrics. Any goroutine may call it.
func (c *Collector) Reload(settings func() (Config, error)) error {
	return c.reloads.Run(func() error {
		config, err := settings()
		if err != nil {
			return err
		}
		return c.reload(config)
	})
}

func (c *Collector) reload(config Config) error {
	fresh, err := config.compile()
	if err != nil {
		return err
	}
	busKeys, err := c.busKeys.Reread()
	if err != nil {
		return err
	}
	webKeys, err := c.webKeys.Reread()
	if err != nil {
		return err
	}
	if c.server != nil && busKeys.Token != "" && busKeys.Token == webKeys.Token {
		return errSameTokens
	}

	c.use(fresh)
	c.webKeys.Use(webKeys)
	old := c.busKeys.Keys()
	c.busKeys.Use(busKeys)
	if c.server != nil && !busKeys.AdmitsAlike(old) {
		c.server.dropAgents()
	}
	return nil
}

var errSameTokens = errors.New("the agents' token and the HTTP token must differ, or every agent could read")

func (c *Collector) use(fresh *compiled) {
	c.compiled.Store(fresh)
	c.judge.SetRules(fresh.rules)
}

func (c *Collector) readKeys(config Config) (err error) {
	c.webKeys, err = access.NewKeyring(access.Reader, config.HTTPTokenFile, config.tlsFiles().Server)
	if err != nil {
		return err
	}
	if config.NATS != "" {
		c.busKeys, err = config.cluster().ReadKeys()
		return err
	}
	c.busKeys, err = access.NewKeyring(access.Agent, config.AgentTokenFile, config.tlsFiles().Server)
	return err
}

// page is made for each request, because the groups that it offers depend on the databases in use.
func (c *Collector) page(w http.ResponseWriter, r *http.Request) {
	web.Handler(c.busAddr, c.compiled.Load().directory).ServeHTTP(w, r)
}
