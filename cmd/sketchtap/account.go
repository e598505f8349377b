package main

import (
	"strings"

	"github.com/spf13/pflag"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/report"
)

func accountFlags(flags *pflag.FlagSet, a *dataplane.Accounting) {
	flags.Var(accountList{&a.List}, "account", "count each host of this `prefix` exactly, in and out; IPv6 by /64, or as in 2001:db8::/32=56; may be repeated")
	flags.IntVar(&a.Flows, "account-flows", dataplane.DefaultAccountFlows, "flows that the accounted hosts share in each direction and epoch")
	flags.IntVar(&a.Hosts, "account-hosts", dataplane.DefaultAccountHosts, "room in each epoch for IPv6 hosts, and for those of IPv4 prefixes beyond a /11")
}

// accountList is the value of --account.
type accountList struct {
	list *report.AccountList
}

func (accountList) Type() string     { return "prefix" }
func (l accountList) String() string { return strings.Join(l.GetSlice(), ",") }

func (l accountList) GetSlice() (texts []string) {
	for _, account := range *l.list {
		texts = append(texts, query.FormatAccount(account))
	}
	return texts
}

func (l accountList) Set(text string) error {
	list, err := query.ParseAccounts(l.String(), text)
	if err == nil {
		*l.list = list
	}
	return err
}
