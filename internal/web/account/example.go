package account

import (
	"cmp"
	"net/url"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
)

// A newKey is shown in one response, and kept nowhere.
type newKey struct {
	Key string
	// Curl is "" for a block whose carriers curl cannot use. Advice says in words how to send the key.
	Curl, Advice string
}

// carrierOrder puts first what keeps a key out of logs and addresses.
var carrierOrder = []credential.Kind{credential.Bearer, credential.Header, credential.Basic, credential.Cookie, credential.Query, credential.Subprotocol}

// describeNewKey aims the example at the usage endpoint if there is one, which answers every valid key and costs nothing.
func (in *request) describeNewKey(key string) *newKey {
	carrier := slices.MinFunc(in.Gate.Carriers, func(a, b credential.Carrier) int {
		return slices.Index(carrierOrder, a.Kind) - slices.Index(carrierOrder, b.Kind)
	})
	path := cmp.Or(in.Gate.UsagePath, in.APIPath, "/")
	address := in.site() + (&url.URL{Path: path}).EscapedPath()
	return &newKey{Key: key, Curl: curlLine(carrier, address, key), Advice: carrier.Advice()}
}

func curlLine(c credential.Carrier, address, key string) string {
	var args []string
	switch c.Kind {
	case credential.Bearer:
		args = []string{"-H", "Authorization: Bearer " + key, address}
	case credential.Header:
		args = []string{"-H", c.Name + ": " + key, address}
	case credential.Basic:
		args = []string{"-u", "key:" + key, address}
	case credential.Cookie:
		args = []string{"-b", c.Name + "=" + key, address}
	case credential.Query:
		args = []string{address + "?" + url.QueryEscape(c.Name) + "=" + key}
	default:
		return ""
	}
	for i, arg := range args {
		args[i] = shellQuote(arg)
	}
	return "curl " + strings.Join(args, " ")
}

// shellQuote prefers double quotes, which Windows's shell reads too.
func shellQuote(arg string) string {
	switch {
	case !strings.ContainsAny(arg, " \"$`\\!'?&*#;|<>()[]{}~^"):
		return arg
	case !strings.ContainsAny(arg, "\"$`\\!"):
		return `"` + arg + `"`
	}
	return "'" + strings.ReplaceAll(arg, "'", `'\''`) + "'"
}
