package vaultapi

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/usd"
)

const (
	// SocketName is the last part of the path of every vault's proxy socket.
	SocketName = "proxy.sock"
	// clientWait is short, since a person waits for a page or a command.
	clientWait = 2 * time.Second
	maxAnswer  = 4 << 20
)

// Spend answers a [BudgetQuery].
type Spend struct {
	Limits []Budget `json:"limits"`
	// Month is what the license has been charged in this calendar month. An older vault leaves it out.
	Month *usd.Amount `json:"month_usd,omitempty"`
	// Unavailable is set if the license's sponsor cannot serve calls.
	Unavailable bool `json:"unavailable,omitempty"`
	// Paused is set if the license is paused on a key, after a spike in its cost.
	Paused bool `json:"paused,omitempty"`
}

// A Budget is how much of one is used, in dollars.
type Budget struct {
	Kind      string     `json:"kind"`
	Period    string     `json:"period"`
	Limit     usd.Amount `json:"limit"`
	Used      usd.Amount `json:"used"`
	Held      usd.Amount `json:"held"`
	Remaining usd.Amount `json:"remaining"`
	ResetsAt  *time.Time `json:"resets_at"`
}

// Health answers a [HealthQuery].
type Health struct {
	// Error is why no call can be served, or "".
	Error    string          `json:"error,omitempty"`
	Sponsors []SponsorHealth `json:"sponsors"`
	// Warnings are about the price file.
	Warnings []string `json:"warnings,omitempty"`
	// Refused has the items that calls were refused for since the vault started, the commonest first.
	Refused []Refused `json:"refused"`
}

// SponsorHealth says whether a sponsor's calls can be served.
type SponsorHealth struct {
	// Sponsor is its name, or else its id.
	Sponsor string `json:"sponsor"`
	// State is as `sponsor show` has it, or "unknown". Only "active" serves.
	State     string     `json:"state"`
	Remaining usd.Amount `json:"remaining_usd"`
	// Keys counts those that work.
	Keys int `json:"working_keys"`
	// Problems say what is wrong, and what to do.
	Problems []string `json:"problems,omitempty"`
}

// Refused counts the calls that were refused for one beta, field, tool or type of content.
type Refused struct {
	Kind  string `json:"kind"`
	Name  string `json:"name"`
	Calls int64  `json:"calls"`
}

// A Client asks a vault outside of any customer's request. It is the path of the proxy socket.
type Client string

// Spend returns what a license has been charged.
func (c Client) Spend(ctx context.Context, t *Terms) (Spend, error) {
	h := http.Header{}
	t.Write(h)
	return ask[Spend](ctx, c, BudgetQuery, h)
}

// Named is what a gateway's configuration names: sponsors, by id or name, and patterns of models.
type Named struct{ Sponsors, Models []string }

// Add adds those of other that are new.
func (n *Named) Add(other Named) {
	union := func(a, b []string) []string {
		all := slices.Compact(slices.Sorted(slices.Values(slices.Concat(a, b))))
		return slices.DeleteFunc(all, func(name string) bool { return name == "" })
	}
	n.Sponsors, n.Models = union(n.Sponsors, other.Sponsors), union(n.Models, other.Models)
}

// Health reports on what is named.
func (c Client) Health(ctx context.Context, named Named) (Health, error) {
	return ask[Health](ctx, c, HealthQuery, http.Header{namedHeader: {url.Values{"sponsor": named.Sponsors, "model": named.Models}.Encode()}})
}

// ReadNamed returns what a [HealthQuery] names.
func ReadNamed(h http.Header) Named {
	values, _ := url.ParseQuery(h.Get(namedHeader)) // what cannot be read is left out
	return Named{values["sponsor"], values["model"]}
}

// Transport sends each request to one of a vault's sockets, on a connection of its own.
func Transport(socket string) *http.Transport {
	return &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", socket)
	}}
}

// ErrUnanswered means that the vault runs, and did not take the question.
var ErrUnanswered = errors.New("the vault runs, but gave no figures")

func ask[Answer any](ctx context.Context, c Client, query string, h http.Header) (answer Answer, err error) {
	ctx, cancel := context.WithTimeout(ctx, clientWait)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://vault/", nil)
	if err != nil {
		return answer, err
	}
	req.Header = h
	h.Set(QueryHeader, query)
	resp, err := Transport(string(c)).RoundTrip(req)
	if err != nil {
		return answer, fmt.Errorf("the vault does not answer: %w", err)
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK || resp.Header.Get(AnswerHeader) != query {
		return answer, fmt.Errorf("%w (status %d); see its log, and that it is as new as the gateway", ErrUnanswered, resp.StatusCode)
	}
	err = json.NewDecoder(io.LimitReader(resp.Body, maxAnswer)).Decode(&answer)
	return answer, err
}
