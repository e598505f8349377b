package query

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/sketchtap/sketchtap/internal/service/spelling"
	"github.com/sketchtap/sketchtap/report"
)

// ParseAccounts reads the values of --account. Each is a list of prefixes. An IPv6 prefix may end in
// =LENGTH, the prefix length of its hosts.
func ParseAccounts(values ...string) (report.AccountList, error) {
	var accounts []report.Account
	for _, item := range spelling.Items(strings.Join(values, ",")) {
		account, err := parseAccount(item)
		if err != nil {
			return nil, err
		}
		accounts = append(accounts, account)
	}
	list := report.NewAccountList(accounts...)
	for _, account := range accounts {
		outer := list[list.Find(account.Prefix.Addr())]
		if outer.HostBits != account.HostBits {
			return nil, fmt.Errorf("%v lies in %v, but their hosts differ in length", account.Prefix, outer.Prefix)
		}
	}
	return list, list.Check()
}

func parseAccount(text string) (report.Account, error) {
	prefixText, lengthText, hasLength := strings.Cut(text, "=")
	prefix, err := spelling.Prefix(prefixText)
	if err != nil {
		return report.Account{}, fmt.Errorf("%.80q is not %w", prefixText, err)
	}
	account := AccountsOf([]netip.Prefix{prefix})[0]
	if hasLength {
		account.HostBits, err = strconv.Atoi(strings.TrimPrefix(lengthText, "/"))
	}
	if err != nil {
		return account, fmt.Errorf("%.80q is not the prefix length of a host, as in 2001:db8::/32=56", lengthText)
	}
	return account, report.AccountList{account}.Check()
}

// FormatAccount is how ParseAccounts would read it.
func FormatAccount(account report.Account) string {
	if account == AccountsOf([]netip.Prefix{account.Prefix})[0] {
		return account.Prefix.String()
	}
	return fmt.Sprintf("%v=%d", account.Prefix, account.HostBits)
}
