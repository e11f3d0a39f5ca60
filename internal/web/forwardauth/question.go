// Package forwardauth lets a license block answer another proxy, which asks about each
// request and then forwards it itself. [Dialect.Read] turns the proxy's question into the
// request that it describes, and an [Answer] turns what the block does with that into a
// verdict. [Setup.Print] writes the proxy's side.
package forwardauth

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// A Dialect is one proxy's way to ask.
type Dialect string

// The dialects.
const (
	Nginx   Dialect = "nginx"
	Traefik Dialect = "traefik"
	Caddy   Dialect = "caddy"
	Envoy   Dialect = "envoy"
)

// Dialects lists them all.
var Dialects = []Dialect{Nginx, Traefik, Caddy, Envoy}

// directHeader marks a request that Envoy forwards to the gateway, which otherwise looks like a question.
const directHeader = "X-License-Direct"

// fields names the headers that describe the original request. Envoy has none.
func (d Dialect) fields() (method, host, uri string) {
	if d == Nginx {
		return "X-Original-Method", "X-Original-Host", "X-Original-Uri"
	}
	return "X-Forwarded-Method", "X-Forwarded-Host", "X-Forwarded-Uri"
}

// IsQuestion is false for a request that the proxy has forwarded, to be answered and not judged.
func (d Dialect) IsQuestion(r *http.Request) bool {
	if d == Envoy {
		return r.Header[directHeader] == nil
	}
	method, _, uri := d.fields()
	return r.Header[method] != nil || r.Header[uri] != nil
}

// Guess returns the dialects in which r may be a question, as an operator writes them, or "".
func Guess(r *http.Request) string {
	switch h := r.Header; {
	case h["X-Original-Uri"] != nil, h["X-Original-Method"] != nil, h["X-Original-Url"] != nil:
		return "`forward_auth nginx`"
	case h["X-Forwarded-Uri"] != nil, h["X-Forwarded-Method"] != nil:
		return "`forward_auth traefik` or `forward_auth caddy`"
	}
	return ""
}

// An Original is the request that a question is about.
type Original struct {
	Method, Host string
	URL          *url.URL
}

// Read returns the request that r asks about. sent is r's URL before any rewrite, and
// prefix is Envoy's path_prefix. Its errors are for the client, and quote nothing.
func (d Dialect) Read(r *http.Request, sent *url.URL, prefix string) (o Original, err error) {
	var uri string
	if d == Envoy {
		var found bool
		o.Method, o.Host = r.Method, r.Host
		if uri, found = strings.CutPrefix(r.RequestURI, prefix); !found || !d.IsQuestion(r) {
			return o, errors.New("this is not a question from Envoy with the path_prefix that the gateway is set for")
		}
		if strings.HasPrefix(uri, "http") { // the absolute form
			uri = sent.RequestURI()
		}
	} else {
		method, host, target := d.fields()
		for _, f := range [...]struct {
			name string
			into *string
		}{{method, &o.Method}, {host, &o.Host}, {target, &uri}} {
			values := r.Header[f.name]
			if len(values) != 1 || values[0] == "" {
				return o, fmt.Errorf("the proxy must send the header %s exactly once; `tollgate license proxy-config` prints its configuration", f.name)
			}
			*f.into = values[0]
		}
	}
	// A proxy may join two values with a comma, and an application may end a path at #.
	switch {
	case !httpguts.ValidHeaderFieldName(o.Method):
		return o, errors.New("the request's method is malformed")
	case o.Host == "" || !httpguts.ValidHostHeader(o.Host) || strings.Contains(o.Host, ","):
		return o, errors.New("the request's host is malformed")
	case !strings.HasPrefix(uri, "/") || strings.ContainsAny(uri, "# \t"):
		return o, errMalformedURI
	}
	if o.URL, err = url.ParseRequestURI(uri); err != nil {
		return o, errMalformedURI
	}
	return o, nil
}

var errMalformedURI = errors.New("the request's path is malformed")

// Client returns the address that the proxy has added to X-Forwarded-For. With none it returns
// 0.0.0.0, since the proxy's own would match a rule for the local network.
func Client(r *http.Request) netip.Addr {
	if lines := r.Header["X-Forwarded-For"]; len(lines) > 0 {
		line := lines[len(lines)-1]
		if client, err := netip.ParseAddr(strings.TrimSpace(line[strings.LastIndexByte(line, ',')+1:])); err == nil {
			return client.WithZone("").Unmap()
		}
	}
	return netip.IPv4Unspecified()
}
