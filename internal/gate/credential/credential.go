// Package credential takes off a request all that the upstream must not get from
// a client: the license key, and anything under the gateway's own header names.
// Start from [Taken.Clean] and [Taken.Key].
package credential

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// A Kind is a part of a request that can carry a key.
type Kind string

// The kinds.
const (
	Bearer Kind = "bearer"
	Basic  Kind = "basic"
	Header Kind = "header"
	Query  Kind = "query"
	Cookie Kind = "cookie"
	// Subprotocol is an entry among a WebSocket's subprotocols.
	Subprotocol Kind = "subprotocol"
)

// A Carrier is one place to look for a key.
type Carrier struct {
	Kind Kind
	Name string
}

// reserved are headers that the gateway or HTTP itself gives another meaning.
var reserved = []string{"Host", "Connection", "Content-Length", "Transfer-Encoding", "Upgrade", "Cookie",
	"X-License-Id", "X-License-Entitlements", "X-License-Plan", "X-License-Expires", "X-License-Trial",
	"X-License-Sponsor", "X-License-Meter", "X-License-Budget", "X-License-Query", fingerprintHeader}

// New checks that a key can arrive in the given place.
func New(kind Kind, name string) (Carrier, error) {
	c := Carrier{kind, name}
	switch kind {
	case Bearer, Basic, Subprotocol:
		if name != "" {
			return c, fmt.Errorf("%s takes no name", kind)
		}
		return c, nil
	case Header, Query, Cookie:
	default:
		return c, errors.New("want bearer, basic, header <name>, query <name>, cookie <name> or subprotocol")
	}
	switch {
	case name == "":
		return c, fmt.Errorf("%s needs a name, as in: from %[1]s <name>", kind)
	case !httpguts.ValidHeaderFieldName(name) && kind != Query:
		return c, fmt.Errorf("%q cannot be the name of a %s", name, kind)
	case kind != Header:
		return c, nil
	case strings.ContainsAny(name, "_."):
		return c, fmt.Errorf("a header with _ or . in its name is dropped on arrival; spell %s with hyphens", name)
	}
	c.Name = http.CanonicalHeaderKey(name)
	if slices.Contains(reserved, c.Name) {
		return c, fmt.Errorf("the header %s has another use; pick a name such as X-Api-Key", c.Name)
	}
	return c, nil
}

// Advice tells a client how to send a key this way.
func (c Carrier) Advice() string {
	switch c.Kind {
	case Bearer:
		return "as 'Authorization: Bearer <key>'"
	case Basic:
		return "as the password of HTTP Basic authentication"
	case Query:
		return "in the query parameter " + c.Name
	case Subprotocol:
		return "as one of a WebSocket's subprotocols"
	default:
		return fmt.Sprintf("in the %s %s", c.Kind, c.Name)
	}
}

// Logged reports whether Caddy's logs show a key sent this way.
func (c Carrier) Logged() bool {
	return c.Kind == Query || c.Kind == Subprotocol || c.Kind == Header && c.Name != "Authorization" && c.Name != "Proxy-Authorization"
}
