package caddymodule

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"golang.org/x/net/http/httpguts"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/internal/web/seating"
)

// Seats admits only as many users as a license has seats.
type Seats struct {
	// What a user is: "browser", the application's session "cookie", or a "header"
	// that a login in front has set.
	By string `json:"by"`

	// The name of the cookie or the header.
	Name string `json:"name,omitempty"`

	// How long a seat outlasts its user's last request, from 1 second. Default: 30m.
	Idle caddy.Duration `json:"idle,omitempty"`

	// Keeps each seat until the administrator frees it.
	Named bool `json:"named,omitempty"`
}

func (h *Handler) parseSeats(d *caddyfile.Dispenser) error {
	s := new(Seats)
	h.Seats = s
	args := append(d.RemainingArgs(), "")
	if len(args) < 2 || len(args) > 3 {
		return syntax.ErrUsage
	}
	s.By, s.Name = args[0], args[1]
	if _, err := s.users(); err != nil {
		return err
	}
	if err := syntax.Block(d, "seats", syntax.Span("idle", &s.Idle), syntax.Flag("named", &s.Named)); err != nil {
		return err
	}
	_, err := s.idle()
	return err
}

func (s *Seats) users() (gate.Users, error) {
	switch {
	case s.By == "browser" && s.Name == "":
		return seating.Browser{}, nil
	case s.By == "browser":
		return nil, errors.New("browser takes no name")
	case s.By != "cookie" && s.By != "header":
		return nil, errors.New("want browser, cookie <name> or header <name>; the number of seats is the license's, as in `license issue --seats 5`")
	case s.Name == "":
		return nil, fmt.Errorf("%s needs a name, as in: seats %[1]s <name>", s.By)
	case !httpguts.ValidHeaderFieldName(s.Name):
		return nil, fmt.Errorf("%q cannot be the name of a %s", s.Name, s.By)
	case s.By == "cookie":
		return seating.Session(s.Name), nil
	case strings.ContainsAny(s.Name, "_."):
		return nil, fmt.Errorf("a header with _ or . in its name is dropped on arrival; spell %s with hyphens", s.Name)
	}
	name := http.CanonicalHeaderKey(s.Name)
	if strings.HasPrefix(name, "X-License-") || slices.Contains([]string{"Host", "Cookie", "Authorization", "Proxy-Authorization"}, name) {
		return nil, fmt.Errorf("the header %s has another use; name one that holds the user's name, such as Remote-User", name)
	}
	return seating.Header(name), nil
}

// idle returns 0 for named seats.
func (s *Seats) idle() (time.Duration, error) {
	idle := cmp.Or(time.Duration(s.Idle), 30*time.Minute)
	switch {
	case s.Named && s.Idle != 0:
		return 0, errors.New("a named seat is never idle; keep either idle or named")
	case s.Named:
		return 0, nil
	case idle < time.Second:
		return 0, errors.New("idle: want at least 1s")
	}
	return idle, nil
}

func (h *Handler) provisionSeats(caddy.Context) error {
	s := h.Seats
	if s == nil {
		return nil
	}
	users, err := s.users()
	idle, idleErr := s.idle()
	isKey := func(c credential.Carrier) bool { return string(c.Kind) == s.By && strings.EqualFold(c.Name, s.Name) }
	switch {
	case err != nil || idleErr != nil:
		return fmt.Errorf("seats: %w", cmp.Or(err, idleErr))
	case slices.ContainsFunc(h.gate.Carriers, isKey):
		return fmt.Errorf("seats: the %s %s holds the license key, which all users share; name one that tells them apart", s.By, s.Name)
	case s.By == "browser" && h.KeyPage != nil && h.KeyPage.Off:
		return errors.New("seats: browsers get their cookie from the key page, so remove `key_page off`")
	}
	h.gate.Seats = &gate.Seats{Users: users, Idle: idle}
	for _, other := range h.app.seatBlocks {
		if other.gate.Seats.Idle != idle && h.sharesLicenses(other) {
			return errors.New("seats: two blocks for the same licenses differ in idle or named, and one would free the other's seats; give both the same")
		}
	}
	h.app.seatBlocks = append(h.app.seatBlocks, h)
	return nil
}

// sharesLicenses reports whether one license could be served by both blocks.
func (h *Handler) sharesLicenses(other *Handler) bool {
	if h.SiteLicense != nil && other.SiteLicense != nil {
		return h.SiteLicense.File == other.SiteLicense.File
	}
	for _, a := range h.gate.Scopes {
		for _, b := range other.gate.Scopes {
			inBoth := func(product string) bool {
				return slices.ContainsFunc(b.Products, func(p string) bool { return strings.EqualFold(p, product) })
			}
			if a.Source == b.Source && (a.Products == nil || b.Products == nil || slices.ContainsFunc(a.Products, inBoth)) {
				return true
			}
		}
	}
	return false
}
