package httpserve

import (
	"encoding/json"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/internal/service/access"
)

// gate stands before every route. A token may come as a bearer token, or as the password that a
// browser asks for. Without one, Host is checked, so that no other site can point its name here.
func gate(keyring *access.Keyring, hosts []string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, offered, isBasic := r.BasicAuth()
		if scheme, bearer, _ := strings.Cut(r.Header.Get("Authorization"), " "); !isBasic && strings.EqualFold(scheme, "Bearer") {
			offered = bearer
		}
		keys := keyring.Keys()
		token := keys.Token
		switch {
		case !keys.Trusts(r.TLS):
			w.Header().Set("Connection", "close")
			refuse(w, http.StatusForbidden, "the client's certificate is no longer trusted; see --tls-ca")
		case token != "" && !access.Matches(offered, token):
			w.Header().Set("WWW-Authenticate", `Basic realm="sketchtap: any name, and the token as password"`)
			refuse(w, http.StatusUnauthorized, "the token is missing or wrong; see --"+access.Reader.Flag)
		case token == "" && !isKnownHost(r.Host, hosts):
			refuse(w, http.StatusMisdirectedRequest, "this server has no token, so it answers only to addresses, localhost and each --http-host")
		default:
			next.ServeHTTP(w, r)
		}
	})
}

func isKnownHost(host string, names []string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	_, err := netip.ParseAddr(strings.Trim(host, "[]"))
	is := func(name string) bool { return strings.EqualFold(name, host) }
	return err == nil || is("localhost") || slices.ContainsFunc(names, is)
}

func refuse(w http.ResponseWriter, status int, cause string) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(map[string]string{"error": cause}) // the client has gone
}
