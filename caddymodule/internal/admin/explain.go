package admin

import (
	"cmp"
	"crypto/tls"
	"errors"
	"net/http"
	"net/netip"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/verify"
)

// ExplainPath answers the POST of an [ExplainRequest] with an [Explanation].
const ExplainPath = "/license/explain"

// DefaultClientIP is the default client. No network has its address.
const DefaultClientIP = "192.0.2.1"

// An ExplainRequest describes a request that is never sent.
type ExplainRequest struct {
	// Method defaults to GET.
	Method string `json:"method,omitempty"`
	URL    string `json:"url"`
	// Headers are lines such as "Name: value".
	Headers  []string `json:"headers,omitempty"`
	Key      string   `json:"key,omitempty"`
	ClientIP string   `json:"client_ip,omitempty"`
}

// Unguarded is the decision on a request that meets no license block.
const Unguarded = "unguarded"

// An Explanation is what the running configuration would do with a request.
type Explanation struct {
	Steps []gate.Step `json:"steps"`
	// Decision is a [gate.Outcome] or [Unguarded].
	Decision string `json:"decision"`
	// Rule is what decided.
	Rule string `json:"rule,omitempty"`
	// These three describe a denial, real or observed.
	Status  int    `json:"status,omitempty"`
	Code    string `json:"code,omitempty"`
	Message string `json:"message,omitempty"`
	// Caveats name what was not run and could change the outcome.
	Caveats []string `json:"caveats,omitempty"`
}

func (g Gateway) explain(w http.ResponseWriter, r *http.Request) error {
	body, err := readJSON[ExplainRequest](w, r, `{"url": "https://api.example.com/v1/items", "key": "..."}`)
	if err != nil {
		return err
	}
	described, err := body.build(r)
	if err != nil {
		return refuse(http.StatusBadRequest, err)
	}
	explanation, err := g.Explain(described, strings.TrimSpace(body.Key))
	if err != nil {
		return refuse(http.StatusBadRequest, err)
	}
	return writeJSON(w, explanation)
}

// build returns the request as a server would receive it, but with the URL's scheme and host still set.
func (e ExplainRequest) build(from *http.Request) (*http.Request, error) {
	method := strings.ToUpper(cmp.Or(e.Method, http.MethodGet))
	if !httpguts.ValidHeaderFieldName(method) {
		return nil, errors.New("the method must be one word, such as POST")
	}
	r, err := http.NewRequestWithContext(from.Context(), method, e.URL, http.NoBody)
	if err != nil || r.URL.Hostname() == "" || r.URL.Scheme != "http" && r.URL.Scheme != "https" {
		return nil, errors.New("the URL must be whole, such as https://api.example.com/v1/items, and come before the key")
	}
	client, err := netip.ParseAddr(cmp.Or(e.ClientIP, DefaultClientIP))
	if err != nil {
		return nil, errors.New("the client must be an IP address, such as " + DefaultClientIP)
	}
	if len(e.Key) > verify.MaxKeySize {
		return nil, credential.ErrTooLong
	}
	for _, line := range e.Headers {
		name, value, found := strings.Cut(line, ":")
		if !found || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return nil, errors.New(`a header must be one line of the form "Name: value"`)
		}
		r.Header.Add(name, strings.TrimSpace(value))
	}
	r.Host = cmp.Or(r.Header.Get("Host"), r.Host)
	r.Header.Del("Host")
	r.URL.Path, r.URL.Fragment = cmp.Or(r.URL.Path, "/"), ""
	r.RemoteAddr, r.RequestURI = netip.AddrPortFrom(client, 1024).String(), r.URL.RequestURI()
	if r.URL.Scheme == "https" {
		r.TLS = &tls.ConnectionState{HandshakeComplete: true, Version: tls.VersionTLS13, ServerName: r.URL.Hostname()}
	}
	return r, nil
}
