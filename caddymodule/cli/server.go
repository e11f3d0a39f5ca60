package cli

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os/user"
	"regexp"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/admin"
	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
)

// A server is the running gateway that a command talks to, as its flags name it.
type server struct{ address, config, adapter string }

// addTo gives cmd the flags, and resolves the address before it runs.
func (s *server) addTo(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&s.address, "address", "", "the `address` of the server's admin endpoint (default "+caddy.DefaultAdminListen+")")
	flags.StringVarP(&s.config, "config", "c", "", "a configuration `file` to take the address from")
	flags.StringVarP(&s.adapter, "adapter", "a", "", "the `name` of the adapter for --config")
	cmd.PreRunE = cmdline.NonEmpty(s.resolveAddress, "address", "config", "adapter")
}

func (s *server) resolveAddress(*cobra.Command, []string) (err error) {
	var config []byte
	switch {
	case s.adapter != "" && s.config == "":
		return errors.New("--adapter needs --config")
	case s.address == "" && s.config != "":
		if config, _, _, err = caddycmd.LoadConfig(s.config, s.adapter); err != nil {
			return fmt.Errorf("--config: %w", err)
		}
		// Caddy would fall back to the default address, where another server may be.
		var parsed struct{ Admin struct{ Disabled bool } }
		if json.Unmarshal(config, &parsed) == nil && parsed.Admin.Disabled {
			return fmt.Errorf("%s turns the admin endpoint off, and this command needs it", s.config)
		}
	}
	address, err := caddycmd.DetermineAdminAPIAddress(s.address, config, s.config, s.adapter)
	if err != nil {
		return fmt.Errorf("--config: %w", err)
	}
	if address, err = caddy.NewReplacer().ReplaceOrErr(address, true, true); err != nil {
		return fmt.Errorf("the admin address: %w", err)
	}
	s.address = strings.TrimSuffix(strings.TrimPrefix(address, "http://"), "/")
	return nil
}

// call makes a request that must succeed. The server logs path, so whatever the
// user typed belongs in the body. The caller closes the response.
func (s *server) call(method, path string, header http.Header, body io.Reader) (*http.Response, error) {
	resp, err := caddycmd.AdminAPIRequest(s.address, method, path, header, body)
	if err != nil {
		return nil, s.describeError(err)
	}
	return resp, nil
}

// Caddy's client gives its errors as text alone.
var (
	statusErrorText    = regexp.MustCompile(`(?s)^caddy responded with error: HTTP (\d+): (.*)`)
	transportErrorText = regexp.MustCompile(`(?s)^performing request: \w+ "[^"]*": (.*)`)
)

func (s *server) describeError(err error) error {
	if m := transportErrorText.FindStringSubmatch(err.Error()); m != nil {
		return &callError{
			text:     fmt.Sprintf("no server answers at %s (%s); start the gateway, or name its admin endpoint with --address or --config", s.address, m[1]),
			noEffect: strings.HasPrefix(m[1], "dial "),
		}
	}
	m := statusErrorText.FindStringSubmatch(err.Error())
	if m == nil {
		return err
	}
	var refusal struct{ Error string }
	if json.Unmarshal([]byte(m[2]), &refusal) != nil || refusal.Error == "" {
		return &callError{text: s.notAdminEndpoint("HTTP " + m[1]).Error(), noEffect: strings.HasPrefix(m[1], "4")}
	}
	reason := table.Printable(refusal.Error)
	noEffect := strings.HasPrefix(m[1], "4") || strings.HasSuffix(reason, record.ErrRefused.Error())
	return &callError{text: s.address + ": " + reason, reason: reason, noEffect: noEffect}
}

// A callError is a request that the server has refused, or has not answered.
type callError struct {
	text string
	// reason is the server's own words.
	reason string
	// noEffect is set if the request is sure to have changed nothing.
	noEffect bool
}

func (e *callError) Error() string { return e.text }

func hadNoEffect(err error) bool {
	failed, ok := errors.AsType[*callError](err)
	return ok && failed.noEffect
}

// itemErrorText is that of a [customers.ItemError].
var itemErrorText = regexp.MustCompile(`^item (\d+): (.*)`)

// withLine names the line of a file in place of the item of a call, whose items came from lines.
func withLine(err error, lines []int) error {
	failed, ok := errors.AsType[*callError](err)
	if !ok {
		return err
	}
	if m := itemErrorText.FindStringSubmatch(failed.reason); m != nil {
		if n, _ := strconv.Atoi(m[1]); n >= 1 && n <= len(lines) {
			return &callError{text: fmt.Sprintf("line %d: %s", lines[n-1], m[2]), noEffect: failed.noEffect}
		}
	}
	return err
}

func (s *server) notAdminEndpoint(reply string) error {
	return fmt.Errorf("%s does not know this command (%s); it must be the admin endpoint, not the site, of a server built with this release of Tollgate", s.address, reply)
}

// open is [server.call] for a reply of the given content type.
func (s *server) open(method, path string, header http.Header, body io.Reader, contentType string) (*http.Response, error) {
	resp, err := s.call(method, path, header, body)
	if err == nil && resp.Header.Get("Content-Type") != contentType {
		resp.Body.Close()
		return nil, s.notAdminEndpoint("its answer is of another kind")
	}
	return resp, err
}

func getJSON[Reply any](s *server, path string) (Reply, error) {
	return requestJSON[Reply](s, http.MethodGet, path, nil, nil)
}

func postJSON[Reply, Body any](s *server, path string, body Body) (reply Reply, err error) {
	text, err := json.Marshal(body)
	if err != nil {
		return reply, err
	}
	// Caddy's client never uses a connection again, and a long list takes many calls.
	header := http.Header{admin.UserHeader: {url.QueryEscape(userName())}, "Connection": {"close"}}
	return requestJSON[Reply](s, http.MethodPost, path, header, bytes.NewReader(text))
}

// ask makes one of the calls on licenses and their keys.
func ask[In, Out any](s *server, call customers.Call[In, Out], in In) (Out, error) {
	return postJSON[Out](s, admin.CustomersPath+call.Name, in)
}

// userName is for the audit log, and may be "".
func userName() string {
	if u, err := user.Current(); err == nil {
		return u.Username
	}
	return ""
}

func requestJSON[Reply any](s *server, method, path string, header http.Header, body io.Reader) (reply Reply, err error) {
	resp, err := s.open(method, path, header, body, "application/json")
	if err != nil {
		return reply, err
	}
	defer resp.Body.Close()
	if err := json.NewDecoder(resp.Body).Decode(&reply); err != nil {
		return reply, fmt.Errorf("reading the answer of %s: %w", s.address, err)
	}
	return reply, nil
}

// readStream yields the rows of an NDJSON reply, and returns the item that ends
// it. split returns an item's row, whether it marks the end, and its error. A
// reply without an end marker is truncated, and so is an error.
func readStream[Item, Row any](body io.Reader, split func(Item) (row *Row, done bool, failure string), yield func(*Row) error) (Item, error) {
	in := json.NewDecoder(body)
	for {
		var item Item
		if err := in.Decode(&item); err != nil {
			return item, fmt.Errorf("the server's answer broke off: %w", err)
		}
		row, done, failure := split(item)
		if done {
			return item, nil
		}
		if row == nil {
			return item, errors.New(table.Printable(cmp.Or(failure, "the server's answer cannot be read")))
		}
		if err := yield(row); err != nil {
			return item, err
		}
	}
}
